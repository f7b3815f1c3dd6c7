import warnings

import jaxpp as pp


def test_markers_in_three_dimensions_leave_the_layout_room():
    figure = pp.plot(pp.equilibria(pp.models.hybrid_food_chain))
    with warnings.catch_warnings(action="error"):
        figure.canvas.draw()
    assert figure.axes[0].get_position().height > 0.8
