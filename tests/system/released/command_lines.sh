#!/bin/sh
# Every command and flag of the release is still understood. Most of these fail, since there is no
# such guest or file, but only a command line that does not parse gives the status 2.
# shellcheck source=tests/system/command/prelude.sh
. ./prelude
cd /tmp

status_of() {
    holdfast "$@" </dev/null >/tmp/out 2>&1 && echo 0 || echo $?
}

[ "$(status_of list --no-such-flag)" = 2 ] || die "an unknown flag has another status"
while read -r line; do
    # shellcheck disable=SC2086 # Each word is an argument.
    [ "$(status_of $line)" -lt 2 ] || die "holdfast $line: $(cat /tmp/out)"
done <<END
-h
--help
-V
--version
help create
create -c -p -n none.cfg a=1 b=2
create --console --paused --dryrun none.cfg
list
list none --json
console none
shutdown -w -F none
shutdown -a
shutdown --all --wait
reboot -w -F none
reboot -a
reboot --all --wait
destroy none
pause none
unpause none
wait none
journal
journal none --json
recover
recover none --discard
recover --log none.log --disk a.img --disk b.img --discard
log
info
dmesg
top -b -d 0.1 -i 1
top --batch --delay 0.1 --iterations 1
trace none none.trace
trace none --stop
check
check none.cfg a=1 b=2
autostart
autostart none
drain
drain -t 0.5
drain --timeout 1
daemon --help
completions bash
completions elvish
completions fish
completions powershell
completions zsh
manual pages
log-server none.log
END
