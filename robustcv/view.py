"""``python -m robustcv.view``"""

from robustcv.cli.main import main

if __name__ == "__main__":
    main("view")
