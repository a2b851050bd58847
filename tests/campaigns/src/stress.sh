# shellcheck shell=sh disable=SC2153,SC3028
# In a guest: keeps ext4 busy for $DURATION seconds while memory is compacted and reclaimed under
# it. Prints what was done. The first worker that fails, or reads back something wrong, ends it.
set -eu
export WELL=/dev/vda

churn() {
    seed=$1
    while holdfast-workload churn "/data/churn$1" "$seed" "$STEPS" >/dev/null && rm -r "/data/churn$1"; do
        echo "churned $seed" >>/tmp/churns
        seed=$((seed + 2))
    done
}

# More than the page cache holds.
stream() {
    while holdfast-workload stream /data/stream 48 && cat /data/stream >/dev/null; do sleep 3; done
}

# Huge pages can only be had by moving or dropping what is in their way.
squeeze() {
    while echo 1 >/proc/sys/vm/compact_memory; do
        echo 12 >/proc/sys/vm/nr_hugepages
        sleep 2
        echo 0 >/proc/sys/vm/nr_hugepages
        echo $((RANDOM % 3 + 1)) >/proc/sys/vm/drop_caches
        sleep 1
    done
}

echo 4 >/proc/sys/vm/drop_caches
: >/tmp/churns
for worker in "churn $((2 * SEED))" "churn $((2 * SEED + 1))" stream squeeze; do
    ($worker || :; echo "$worker" >/tmp/failed) &
done
end=$(($(date +%s) + DURATION))
while [ "$(date +%s)" -lt $end ]; do
    sleep 1
    [ ! -e /tmp/failed ] || { echo "failed: $(cat /tmp/failed)" >&2 && exit 1; }
done
cat /tmp/churns
awk '$1 == "pgmigrate_success" { print "pages_migrated", $2 } $1 == "pgsteal_file" { print "pages_reclaimed", $2 }' /proc/vmstat
