# shellcheck shell=sh disable=SC3028 # BusyBox has RANDOM.
# In a guest: the scenes of life.rs. The guest is crashed when one returns. What the disk must then
# hold is noted for the host. $SEED and $DEVICE are given.
exec 9>&2 2>/tmp/trace
trap '[ $? = 0 ] || tail -n 30 /tmp/trace >&9' EXIT
set -eux
# Otherwise the host's speed decides whether pages are still held.
echo 0 >/proc/sys/vm/dirty_writeback_centisecs
RANDOM=$SEED
STEPS=$((60 + SEED % 61))
USER_ID=7

note() { echo "$@" >/dev/hvc2; }
fails() { if "$@"; then return 1; fi; }
await() { until "$@"; do usleep 20000; done; }
logged() { dmesg | grep -q "$1"; }
put() { echo "$1" >"$2"; }
mount_data() { mount -t ext4 -o "data=vma${1-}" "$DEVICE" /data; }

# refused REASON COMMAND...
refused() {
    reason=$1
    shift
    dmesg -c >/dev/null
    fails "$@"
    logged "$reason"
    note count refusals
}

# Whether the superblock on the disk says clean.
is_clean() {
    [ "$(dd if="$DEVICE" bs=4096 count=1 iflag=direct | tail -c +1083 | xxd -p -l 1)" = 01 ]
}

# Work is a churn in /data/NAME, which ends with steps that are not synced.
churn() { exec holdfast-workload churn "/data/$1" "$SEED" "$2" >"/tmp/$1"; }
note_synced() { [ ! -s "/tmp/$1" ] || note synced "$1" "$(tail -n 1 "/tmp/$1")"; }
note_all_steps() { note synced "$1" $STEPS; }
work() { (churn "$1" $STEPS) && note_synced "$1"; }
start_work() {
    churn "$1" 1000000 &
    worker=$!
    await test -s "/tmp/$1"
}
has_grown() { [ "$(wc -l <"/tmp/$1")" -gt "$2" ]; }
await_progress() { kill -0 "$worker" && await has_grown "$1" "$(wc -l <"/tmp/$1")"; }

# Repeats a command until the crash, which comes at a random moment.
encore() {
    (while "$@"; do :; done; note failed "$@") &
    usleep $((RANDOM * 15))
}

# The same blocks, as a partition that can be resized under the file system.
move_to_partition() {
    umount /data
    ./addpart /dev/vda 1 0 "$1"
    DEVICE=/dev/vda1
    mount_data "${2-}"
}

# Commits an orphan, which descriptor 3 keeps.
open_orphan() {
    exec 3>/data/orphan
    seq 5000 >&3
    rm /data/orphan
    sync /data
}

remount_twice() { mount -o remount,ro /data && mount -o remount,rw /data && seq 9000 >/data/f; }

remount() {
    work a
    fails is_clean
    refused "Cannot change data mode" mount -o remount,data=journal /data
    mount -o remount,ro /data
    note_all_steps a
    is_clean
    fails touch /data/f
    mount -o remount,rw /data
    fails is_clean
    grep -q data=vma /proc/mounts
    work b
    encore remount_twice
}

freeze_and_thaw() { fsfreeze --freeze /data && fsfreeze --unfreeze /data; }

freeze() {
    open_orphan
    start_work a
    fsfreeze --freeze /data
    is_clean
    fsfreeze --unfreeze /data
    fails is_clean
    await_progress a
    encore freeze_and_thaw
    note_synced a
}

frozen() {
    work a
    start_work b
    fsfreeze --freeze /data
    note_all_steps a
    note_synced b
}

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

# Every device is put to sleep, and woken at once.
suspend() {
    put platform /sys/power/pm_test
    put 0 /sys/module/suspend/parameters/pm_test_delay
    put 0 /sys/power/sync_on_suspend
    holdfast-workload stream /data/kept 2
    start_work a
    put freeze /sys/power/state
    logged "suspend debug"
    await_progress a
    note_synced a
}

# No churn here: debugfs reads an inline file past its end.
inline_data() {
    put tiny /data/inline
    holdfast-workload stream /data/kept 1
    umount /data
    refused "without -O inline_data" mount_data
    mount -t ext4 -o ro "$DEVICE" /data
    [ "$(cat /data/inline)" = tiny ]
}

exceed_quota() {
    put "user:x:$USER_ID:$USER_ID::/:/bin/sh" /etc/passwd
    fails su user -c "holdfast-workload stream /data/home/$1 2" 2>/tmp/complaint
    grep -qi "quota exceeded" /tmp/complaint
}

impose_quota() {
    mkdir -m 777 /data/home
    holdfast-workload limit "$DEVICE" $USER_ID 1024
    exceed_quota first
}

change_owner() { chown $((RANDOM % 300 + 10)) /data/owned; }

quota() {
    impose_quota
    work a
    remount_twice
    exceed_quota second
    seq 9000 >/data/owned
    start_work b
    encore change_owner
    note_synced b
}

# Programs write such a file through its page cache, and the kernel through the device's.
quota_file() {
    cp aquota.user /data
    holdfast-workload quota-on /data/aquota.user
    impose_quota
    holdfast-workload quota-off "$DEVICE"
    cp /data/aquota.user /tmp
    dd if=/tmp/aquota.user of=/data/aquota.user conv=notrunc
    holdfast-workload quota-on /data/aquota.user
    exceed_quota second
    holdfast-workload limit "$DEVICE" $USER_ID 2500
    work a
    sync /data
}

# The limit that was set last, and the use, leave room for one more MiB and not for two.
quota_file_after_crash() {
    holdfast-workload quota-on /data/aquota.user
    exceed_quota third
    [ "$(stat -c %s /data/home/third)" -gt 1048576 ]
}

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

# ext4 drops the pages before it starts the handle that frees their blocks. A checkpoint in between
# takes them for written, so they must be.
collapse() {
    holdfast-workload stream /data/kept 1
    for word in first second dropped last; do yes "$word page" | head -c 4096; done >/data/f
    sync /data/f
    holdfast-workload collapse /data/f 4096 8192
    sync /data/f
}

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

shutdown() {
    for flag in 0 1 2; do
        start_work "a$flag"
        put $flag /data/unsynced
        holdfast-workload shut-down /data $flag
        fails wait "$worker"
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

new_driver() {
    start_work a
    device=$(basename "$(readlink /sys/block/vda/device)")
    put "$device" /sys/bus/virtio/drivers/virtio_blk/unbind
    fails wait "$worker"
    note_synced a
    put "$device" /sys/bus/virtio/drivers/virtio_blk/bind
    DEVICE=$(echo /dev/vd?)
    mount -t ext4 -o data=vma "$DEVICE" /mnt
    umount /data
    mount --bind /mnt /data
    work b
}

# prepare_kernel SCENE OPTION...: for a kernel that mounts /data and goes on with SCENE.
prepare_kernel() {
    cp plan /lab/plan
    put "SEED=$SEED DEVICE=$DEVICE; . ./life.sh; $1; note end" /lab/command
    shift
    mkdir /tmp/next
    ln -s /data/vmlinuz /tmp/next/kernel
    put "$(sed 's/crashkernel=[^ ]*//' /proc/cmdline) $*" /tmp/next/cmdline
    (cd / && find . -xdev ! -path './data/*' | cpio -o -H newc >/tmp/next/initramfs)
}

# leave_by_kexec SCENE OPTION...
leave_by_kexec() {
    prepare_kernel "$@"
    holdfast-workload stream /data/kept 3
    start_work a
    note_synced a
    holdfast-workload kexec /tmp/next
}

kexec() { leave_by_kexec after_kexec; }

after_kexec() {
    holdfast-workload stream /tmp/kept 3
    cmp /tmp/kept /data/kept
    work b
}

kdump() { leave_by_kexec before_kdump crashkernel=192M; }

before_kdump() {
    prepare_kernel after_kdump nr_cpus=1 reset_devices
    holdfast-workload kdump /tmp/next
    rm /data/kept
    holdfast-workload stream /data/kept 3
    start_work c
    note_synced c
    put c /proc/sysrq-trigger
}

after_kdump() {
    head -c 1048576 /proc/vmcore >/data/vmcore
    after_kexec
}
