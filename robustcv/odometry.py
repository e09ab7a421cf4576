"""``python -m robustcv.odometry``"""

from robustcv.cli.main import main

if __name__ == "__main__":
    main("odometry")
