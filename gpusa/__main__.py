from gpusa.cli import main

raise SystemExit(main())
