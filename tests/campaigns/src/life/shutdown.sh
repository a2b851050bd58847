# shellcheck shell=sh
# The shutdown ioctl, with each of its flags.

shutdown() {
    for flag in 0 1 2; do
        start_work "a$flag"
        put $flag /data/unsynced
        holdfast-workload shut-down /data $flag
        await_failed_work
        note_synced "a$flag"
        umount /data
        is_clean
        mount_data ,discard
        [ $flag = 2 ] || [ "$(cat /data/unsynced)" = $flag ]
    done

    holdfast-workload stream /data/kept 3
    cp /data/kept /data/cut
    open_orphan
    # This drops and changes committed pages, and is itself most likely lost.
    truncate -s 5000 /data/cut
    holdfast-workload shut-down /data 2
    exec 3>&-
    dmesg -c >/dev/null
    # The disk is not let go before it is complete, even by an unmount that is killed.
    umount /data &
    until [ ! -e /proc/fs/ext4/vda ]; do :; done
    kill -KILL $! || :
    wait $! || :
    is_clean
    mount_data ,ro
    logged "1 orphan inode deleted"
    cmp /data/kept /data/cut || head -c 5000 /data/kept | cmp - /data/cut
    mount -o remount,rw /data
    work b
}
