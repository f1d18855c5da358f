"""Training on several hosts, through `jax.distributed`."""

from absl import flags

from csi_jax.errors import InputError

_LOOPBACK = ("localhost:", "127.", "[::1]:")


def define(values: flags.FlagValues) -> None:
    """The flags that join this process to others."""
    text = "Join the other hosts of a TPU pod, Slurm or MPI job, which JAX finds by itself."
    flags.DEFINE_bool("distributed", False, text, flag_values=values)
    text = "HOST:PORT of process 0, to join hosts by hand."
    flags.DEFINE_string("coordinator_address", None, text, flag_values=values)
    text = "HOST:PORT for process 0 to listen on; all interfaces unless the address is loopback."
    flags.DEFINE_string("coordinator_bind_address", None, text, flag_values=values)
    text = "How many processes join by hand."
    flags.DEFINE_integer("num_processes", None, text, lower_bound=1, flag_values=values)
    text = "This process's number, from 0."
    flags.DEFINE_integer("process_id", None, text, lower_bound=0, flag_values=values)


def join(values: flags.FlagValues) -> None:
    """Join the other hosts if the flags say so. Call it before any JAX computation."""
    import jax

    address, count, number = values.coordinator_address, values.num_processes, values.process_id
    if (address, count, number) == (None, None, None):
        if values.distributed:
            try:
                jax.distributed.initialize()
            except ValueError as error:
                raise InputError(f"no cluster was found ({error}): see --help") from error
        return
    if None in (address, count, number) or number >= count:
        raise InputError(
            "give --coordinator_address, --num_processes and a --process_id below it, together"
        )
    bind = values.coordinator_bind_address or (address if address.startswith(_LOOPBACK) else None)
    jax.distributed.initialize(
        address, count, number, coordinator_bind_address=bind, cluster_detection_method="deactivate"
    )
