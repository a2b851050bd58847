# shellcheck shell=sh
# A remount to read-only and back.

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
