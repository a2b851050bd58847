# shellcheck shell=sh
# In a guest: runs stress-ng with $OPTIONS for $RUN_MS, and prints all that it said and its status.
# Then starts it again, and ends $CRASH_MS later, with it still at work.
set -eu

# Returns when stress-ng has loaded and is about to start its workers.
start() {
    # shellcheck disable=SC2086
    /files/stress-ng --temp-path /data --verify --metrics-brief $OPTIONS >/tmp/said 2>&1 &
    stress_ng=$!
    exec 3</tmp/said
    while read -r line <&3; do
        echo "$line"
        case $line in *dispatching*) break ;; esac
    done
    cat <&3 &
    relay=$!
}

# Only committed pages are protected, and most stressors never sync.
while usleep 20000; do
    echo >>/data/ticks
    sync /data/ticks
done &

mkfifo /tmp/said
start
usleep $((RUN_MS * 1000))
# Its own --timeout counts whole seconds. A stressor that skips itself has ended already.
kill -INT $stress_ng 2>/dev/null || :
wait $stress_ng && status=0 || status=$?
wait $relay
echo "status $status"

start
usleep $((CRASH_MS * 1000))
