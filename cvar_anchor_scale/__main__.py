"""Makes `python -m cvar_anchor_scale` do the same as the command `cvar-anchor`."""

from cvar_anchor_scale.cli.main import main

if __name__ == "__main__":
    main()
