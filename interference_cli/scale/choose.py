"""One machine or a cluster."""

from interference_cli.options.declarations import Options
from interference_cli.scale.local import LocalRunner


def runner_for(options: Options) -> LocalRunner:
    """The runner that the options ask for, not yet entered."""
    if options.scheduler is None:
        return LocalRunner(options.threads, options.memory_limit, options.scratch)
    from interference_cli.scale.cluster import ClusterRunner

    return ClusterRunner(options.scheduler, options.threads, options.memory_limit, options.scratch)
