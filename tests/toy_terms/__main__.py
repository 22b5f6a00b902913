"""The `stdask` command, with both toy terms in every run: `python -m toy_terms run …`."""

from stdask.cli.app import main
from stdask.job import assemble
from toy_terms import with_toys

assemble._optional_terms = with_toys
main()
