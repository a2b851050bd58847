# shellcheck shell=sh
# Suspend to idle: every device is put to sleep, and woken at once.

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
