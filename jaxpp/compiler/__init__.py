"""From the traced program of one member to machine code that runs many members at once.

`lowering` turns a jaxpr into the scalar program of `ir`, by the table in `rules`. `flow` finds
what is needed and what differs between members, and `emitter` writes that as LLVM text. Only
`cpu` and `executable` know the machine. For a GPU, `resumable` writes a thread for each member,
`ptx` makes it a kernel, and `driver` launches that.
"""
