# shellcheck shell=sh disable=SC3028 # BusyBox has RANDOM.
# Quotas, kept in hidden inodes or in an ordinary file.

USER_ID=7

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
