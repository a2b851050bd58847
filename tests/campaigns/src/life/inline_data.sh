# shellcheck shell=sh
# Inline data, which data=vma refuses. No churn here: debugfs reads an inline file past its end.

inline_data() {
    put tiny /data/inline
    holdfast-workload stream /data/kept 1
    umount /data
    refused "without -O inline_data" mount_data
    mount -t ext4 -o ro "$DEVICE" /data
    [ "$(cat /data/inline)" = tiny ]
}
