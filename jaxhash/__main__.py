import sys

from jaxhash.cli import main

if __name__ == "__main__":
    sys.exit(main())
