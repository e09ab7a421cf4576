"""``python -m robustcv.background``"""

from robustcv.cli.main import main

if __name__ == "__main__":
    main("background")
