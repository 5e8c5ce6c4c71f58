"""The `spark-topk` command. This file is also the script to give to spark-submit."""

import os
import sys

if __name__ == "__main__":  # As a script, this folder's modules would hide the user's own.
    _here = os.path.dirname(os.path.abspath(__file__))
    sys.path[:] = [entry for entry in sys.path if os.path.abspath(entry) != _here]

import io
import logging
from collections.abc import Sequence

from spark_topk import errors
from spark_topk.checks import optional_module
from spark_topk.command.arguments import parser

_EXIT_CODES = {
    errors.IndexNotFoundError: 3,
    errors.IndexExistsError: 3,
    errors.CorruptIndexError: 3,
    errors.CheckpointError: 3,
    errors.ScorerError: 4,
}


def main(argv: Sequence[str] | None = None) -> None:
    """Run the command. It exits with a code on failure, and returns on success."""
    command_line = parser()
    args = command_line.parse_args(argv)
    if args.script:
        print(os.path.abspath(__file__))
        return
    if not args.command:
        command_line.error("choose a command: build, query or info")
    if isinstance(sys.stdout, io.TextIOWrapper):  # A narrow locale must not cost the answer.
        sys.stdout.reconfigure(errors="backslashreplace")
    log, handler = logging.getLogger("spark_topk"), logging.StreamHandler()
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    try:
        optional_module("pyspark", "spark")
        from spark_topk.command import actions
        from spark_topk.command.launch import spark_session

        with spark_session(args.master, dict(args.conf)) as spark:
            getattr(actions, args.command)(spark, args)
    except errors.TopKError as error:
        print(f"spark-topk: {error}", file=sys.stderr)
        sys.exit(_EXIT_CODES.get(type(error), 2))
    except KeyboardInterrupt:
        sys.exit(130)
    finally:
        log.removeHandler(handler)


if __name__ == "__main__":
    main()
