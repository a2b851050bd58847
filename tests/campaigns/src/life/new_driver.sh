# shellcheck shell=sh
# The disk's driver is unbound under the file system, and bound again.

new_driver() {
    start_work a
    device=$(basename "$(readlink /sys/block/vda/device)")
    put "$device" /sys/bus/virtio/drivers/virtio_blk/unbind
    await_failed_work
    note_synced a
    put "$device" /sys/bus/virtio/drivers/virtio_blk/bind
    DEVICE=$(echo /dev/vd?)
    mount -t ext4 -o data=vma "$DEVICE" /mnt
    umount /data
    mount --bind /mnt /data
    work b
}
