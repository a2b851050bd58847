# shellcheck shell=sh
# Growth while mounted, and the resizes and hibernation that are refused.

grow() {
    blocks=$((blocks + 1024))
    [ $blocks -gt 65536 ] || { holdfast-workload resize /data $blocks && note blocks $blocks; }
}

resize() {
    work a
    put tail /data/short
    sync /data/short
    fallocate -l $(($(stat -f -c %a /data) * 4 - 512))K /data/filler
    fails holdfast-workload stream /data/rest 8
    fails sh -c 'seq 100000 >>/data/short'
    ./resize2fs "$DEVICE" 96M >&2
    rm /data/rest
    start_work b
    ./resize2fs "$DEVICE" 160M >&2
    blocks=40960
    note blocks $blocks
    fstrim /data
    await_progress b
    encore grow
    note_synced b
}

# The file system has so many blocks reserved for growth that a new group outgrows a transaction.
refusals() {
    move_to_partition 393216
    work a
    ./resize2fs "$DEVICE" 64M >&2
    note blocks 16384
    refused "transactions are too small" ./resize2fs "$DEVICE"
    ./resizepart /dev/vda 1 458752
    refused "has grown since the mount" ./resize2fs "$DEVICE"
    refused "can't hibernate" put disk /sys/power/state
    work b
}
