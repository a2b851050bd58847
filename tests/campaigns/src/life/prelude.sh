# shellcheck shell=sh disable=SC3028 # BusyBox has RANDOM.
# What the scenes share. Each scene is a function in a file beside this one, and runs in a guest,
# which is crashed when it returns. It notes for the host what the disk must then hold. $SEED and
# $DEVICE are given.
exec 9>&2 2>/tmp/trace
trap '[ $? = 0 ] || tail -n 30 /tmp/trace >&9' EXIT
set -eux
# Otherwise the host's speed decides whether pages are still held.
echo 0 >/proc/sys/vm/dirty_writeback_centisecs
RANDOM=$SEED
STEPS=$((60 + SEED % 61))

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
await_failed_work() { fails wait "$worker"; }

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
