from gpusa_gateway.cli import main

raise SystemExit(main())
