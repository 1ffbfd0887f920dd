"""One solve on several ranks of MPI, with the problem divided by rows.

Rank 0 runs the driver and the method as they are, on a back end whose large arrays are spread over all ranks.
The other ranks only carry out its commands, so they have no decisions on which they could disagree.

    backend, pattern, sparse,   the operations of the protocol, on shards
    lanczos, clusters, costs
    array, space, split         arrays that are spread over the ranks, and what `xp` does with them
    partition, halo             who owns each row and entry, and which rows cross a border
    team, devices               commands from rank 0, and the back end that each rank opens
    fabric, nccl                sums and exchanges of arrays, on the host and between cards
    post, wire, launcher        messages, waits that always end, and MPI itself
"""
