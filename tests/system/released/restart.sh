#!/bin/sh
# After an upgrade, the release's device model restarts its guest by running today's program, with
# the guest's record as standard input. Here a stand-in for the program puts such a record there.
# shellcheck source=tests/system/command/prelude.sh
. ./prelude

holdfast create -p $config name=upgraded on_crash=restart >&2
id=$(field upgraded id) model=$(field upgraded device_model_pid)
{ echo && sed "s/\"domain\":[0-9]*/\"domain\":$id/" record.json; } >/tmp/record
ln /usr/bin/holdfast /usr/bin/today
rm /usr/bin/holdfast
cat >/usr/bin/holdfast <<'END'
#!/bin/sh
cat /tmp/record >>/run/holdfast/upgraded.record
ln -f /usr/bin/today /usr/bin/holdfast
exec holdfast device-model --restart
END
chmod +x /usr/bin/holdfast

# SIGKILL would end the supervisor too, which is to recover the guest and then run the stand-in.
kill -ABRT "$model"
while today list --json | grep -q "\"id\":$id,.*\"needs_recovery\":false\|building"; do sleep 0.2; done

# A record's last line counts, if it can be read. Only that one gives the guest so much memory.
says '"memory_mb":160,.*"state":"running",.*"restarts":1' today list upgraded --json
holdfast destroy upgraded >&2
