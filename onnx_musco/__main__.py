import sys

from onnx_musco.cli.main import main

sys.exit(main())
