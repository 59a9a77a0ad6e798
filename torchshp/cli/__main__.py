from torchshp.cli import main

raise SystemExit(main())
