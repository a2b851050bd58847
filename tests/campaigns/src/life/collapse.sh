# shellcheck shell=sh
# A range is collapsed out of a file whose pages are committed.

# ext4 drops the pages before it starts the handle that frees their blocks. A checkpoint in between
# takes them for written, so they must be.
collapse() {
    holdfast-workload stream /data/kept 1
    for word in first second dropped last; do yes "$word page" | head -c 4096; done >/data/f
    sync /data/f
    holdfast-workload collapse /data/f 4096 8192
    sync /data/f
}
