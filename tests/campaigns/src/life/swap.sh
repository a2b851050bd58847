# shellcheck shell=sh
# A swap file on the file system.

swapped_out() { awk '$1 == "pswpout" { print $2 }' /proc/vmstat; }

squeeze() {
    put 3M /mnt/small/memory.reclaim || :
    [ "$(cat /mnt/small/memory.swap.current)" -gt 2000000 ]
}

use_swap_file() {
    holdfast-workload stream /data/swap 6
    sync /data/swap
    chmod 600 /data/swap
    mkswap /data/swap >&2
    swapon /data/swap
    before=$(swapped_out)
    sh -c 'echo $$ >/mnt/small/cgroup.procs && holdfast-workload stream /tmp/swapped 3'
    await squeeze
    [ "$(swapped_out)" -gt "$before" ]
    # Whatever is still on its way to the file lands now.
    sync
    cmp /tmp/swapped /data/kept
    rm /tmp/swapped
}

swap() {
    mount -t cgroup2 none /mnt
    put +memory /mnt/cgroup.subtree_control
    mkdir /mnt/small
    holdfast-workload stream /data/kept 3
    use_swap_file
    swapoff /data/swap
    work a
    use_swap_file
    note_all_steps a
}
