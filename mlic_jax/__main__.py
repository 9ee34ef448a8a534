from mlic_jax.cli import main

raise SystemExit(main())
