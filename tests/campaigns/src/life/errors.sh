# shellcheck shell=sh
# I/O errors, and ext4's own writes to its superblock around an abort.

has_aborted() {
    sync
    put 2 /proc/sys/vm/drop_caches
    logged "Aborting journal"
}

# Leaves the guest no block to write but the first, while the journal has the only copy of some.
break_disk() {
    move_to_partition 131072
    work a
    holdfast-workload stream /data/kept 2
    sync /data/kept
    note_all_steps a
    ./resizepart /dev/vda 1 8
    await has_aborted
    fails touch /data/late
}

io_error() { break_disk; }

io_error_and_mount() {
    break_disk
    umount /data
    ./resizepart /dev/vda 1 131072
    mount_data
    holdfast-workload stream /tmp/kept 2
    cmp /tmp/kept /data/kept
    work b
}

# ext4 writes an error straight into the superblock, whose list of orphans is not committed.
recorded_error() {
    work a
    open_orphan
    exec 3>&-
    put test /sys/fs/ext4/vda/trigger_fs_error
    fails touch /data/late
}

# ext4 refreshes the superblock after an hour and 16 MiB, even if the journal has just aborted.
hourly_update() {
    holdfast-workload stream /data/filler 17
    sync
    work a
    open_orphan
    date -s "@$(($(date +%s) + 4000))" >&2
    exec 3>&-
    holdfast-workload shut-down /data 2
    sleep 0.3
}
