"""`python -m manual site` builds the site, and `python -m manual examples [PAGE...]` renews the
outputs and pictures of the pages' examples."""

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from manual import outputs, pages


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("job", choices=["site", "examples"])
    parser.add_argument("pages", nargs="*", type=Path, default=pages.PAGES)
    options = parser.parse_args()
    if options.job == "site":
        from manual import site

        print(f"Open {site.build()}")
        return
    with ThreadPoolExecutor(2) as pool:
        list(pool.map(outputs.renew, options.pages))


main()
