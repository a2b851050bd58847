# shellcheck shell=sh
# A crash amid freezes, and one while the file system is frozen.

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
