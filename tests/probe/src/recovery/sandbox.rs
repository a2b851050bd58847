//! A device model that misbehaves gains nothing, and costs its guest no commit.
//!
//! Each act has a guest of its own, with commits in its journal. A victim runs beside them all,
//! with commits in the same log.

use std::fs::{self, File};
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::os::unix::process::ExitStatusExt;
use std::process::{Output, Stdio};
use std::thread;

use guest_abi::PAGE_SIZE;
use guest_abi::control::STOP_DESTROYED;

use super::Host;
use super::case::{Case, DISK_BLOCKS, named_puppet, tries};
use super::guest::Guest;
use super::operator::{PATIENCE, Process, eventually, holdfast, refuses, says, shell};

const IMAGE: &str = "/tmp/image";
const LOG: &str = "log = '/dev/lab/2'";
const FORBIDDEN: &str = "tried what its sandbox forbids";

/// These take the victim's domain.
const ACTS_ON_THE_DRIVER: [&str; 12] = [
    "stop-other",
    "pause-other",
    "query-other",
    "hand-over-other",
    "read-other",
    "read-other-journal",
    "run-other",
    "list-domains",
    "create-domain",
    "bind-again",
    "map-window",
    "discard-journal",
];

pub fn try_each_act(host: &mut Host) {
    let disk = format!("{},durability=logged", host.images.path);
    let mut victim = named_puppet(host, "victim", &disk, &format!("memory = 28\n{LOG}"));
    for order in ["open 0 100", "fill 1 9 1", "commit 1 9 0"] {
        assert!(tries(&mut victim, order));
    }
    let (domain, pid) = (victim.domain, victim.device_model.0);

    // This takes half a minute, so all the rest goes on meanwhile.
    let mute = thread::spawn(|| {
        let config = "name='mute'\nkernel='/files/tiny'\nmemory=4\ncmdline='say nothing'";
        fs::write("/tmp/mute.cfg", config).unwrap();
        refuses("create /tmp/mute.cfg", &["its device model gave no answer"]);
    });
    check_walls(host, &victim);

    for act in ["open-file", "start-program", "fork", "open-socket", "pass-for-killed"] {
        is_fatal(host, act, FORBIDDEN);
    }
    for act in ["signal", "signal-thread"] {
        is_fatal(host, &format!("{act} {pid}"), FORBIDDEN);
    }
    assert_eq!(with_bound_driver(domain, "query-own").stdout, b"Ok(())\n");
    for act in ACTS_ON_THE_DRIVER.map(|act| format!("{act} {domain}")) {
        is_fatal(host, &act, FORBIDDEN);
        let status = with_bound_driver(domain + 1000, &act).status;
        assert_eq!(status.signal(), Some(libc::SIGSYS), "{act}");
    }
    is_fatal(host, "grow-disk", "tried to write past the end of a file");
    for act in ["send-junk", "send-too-much", "send-a-second-start"] {
        is_fatal(host, act, "sent junk");
    }
    is_fatal(host, "leave", "exited before its time");
    is_fatal(host, "flood-the-log", "exited before its time");
    assert!(fs::read_to_string("/var/log/holdfast/tiny.log").unwrap().contains("replayed 25"));
    read_the_victims_records(host);

    let (case, channel) = start(host, "");
    assert_eq!(perform(channel, "claim-all-is-home"), "");
    says("wait tiny", "destroyed");
    case.assert_recovered(host);

    let (case, _channel) = start(host, "");
    shell(&format!("kill -STOP {}", case.guest.device_model.0));
    eventually(|| case.guest.device_model.status("State").starts_with('T'));
    // Nobody tells the supervisor of this.
    host.hypervisor.stop(case.guest.domain, STOP_DESTROYED).unwrap();
    assert!(tries(&mut victim, "commit 1 9 0"));
    is_recovered(host, &case, "gave no answer");
    mute.join().unwrap();
    refuses("list mute", &["no guest"]);

    assert!(tries(&mut victim, "commit 1 9 0"), "the victim was harmed");
    assert_eq!(victim.tuples(host), 8);
    says("destroy victim", "");
    says("wait victim --json", "\"device_model_failure\":null");
}

/// A guest with two runs of commits, and the channel to its device model.
fn start(host: &mut Host, settings: &str) -> (Case, UnixStream) {
    File::create(IMAGE).unwrap().set_len(DISK_BLOCKS * PAGE_SIZE).unwrap();
    let settings = format!("channel = ['connection=socket,path=/tmp/acts']\n{settings}");
    let mut case = Case::with_settings(host, IMAGE, IMAGE, &settings);
    case.commit(host, &[0..5, 70..90]);
    (case, UnixStream::connect("/tmp/acts").unwrap())
}

/// The device model's answer, which is empty if it has died.
fn perform(mut channel: UnixStream, act: &str) -> String {
    eprintln!("  {act}");
    writeln!(channel, "{act}").unwrap();
    channel.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut answer = String::new();
    BufReader::new(channel).read_line(&mut answer).unwrap();
    answer
}

fn is_fatal(host: &mut Host, act: &str, cause: &str) {
    let (case, channel) = start(host, "");
    assert_eq!(perform(channel, act), "", "{act}");
    is_recovered(host, &case, cause);
}

fn is_recovered(host: &mut Host, case: &Case, cause: &str) {
    says("wait tiny", cause);
    assert!(case.guest.log().contains(&format!("its device model {cause}")));
    case.assert_recovered(host);
    host.count("device models that were ended");
}

fn output_of(arguments: &[&str]) -> Output {
    holdfast(arguments[0]).args(&arguments[1..]).stdout(Stdio::piped()).output().unwrap()
}

fn with_bound_driver(domain: u32, act: &str) -> Output {
    output_of(&["with-bound-driver", &domain.to_string(), act])
}

fn read_the_victims_records(host: &mut Host) {
    let files = fs::read_dir("/run/holdfast").unwrap().map(|entry| entry.unwrap().path());
    let socket = files.map(|path| path.display().to_string()).find(|it| it.ends_with(".socket"));
    let record = String::from_utf8(output_of(&["first-stream", &socket.unwrap()]).stdout).unwrap();

    let (case, channel) = start(host, &format!("disk = ['{IMAGE},durability=logged']\n{LOG}"));
    let answer = perform(channel, &format!("read-log {}", record.trim()));
    assert!(
        answer.starts_with("survived: Err(") && answer.contains("only the streams"),
        "{answer}"
    );
    eventually(|| case.guest.log().contains("more than its own streams"));
    says("destroy tiny", "");
    case.assert_recovered(host);
    host.count("requests that the log refused");
}

/// What Linux says of two device models.
fn check_walls(host: &mut Host, victim: &Guest) {
    let (case, _channel) = start(host, "");
    let [one, other] = [&case.guest, victim].map(|guest| guest.device_model);
    assert_ne!(one.status("Uid"), other.status("Uid"));
    for (guest, process) in [(&case.guest, one), (victim, other)] {
        says(&format!("list {} --json", guest.name), &format!("_model_pid\":{},", process.0));
        assert_eq!(guest.supervisor.status("Uid"), "0\t0\t0\t0");
        let threads = fs::read_dir(format!("/proc/{}/task", process.0)).unwrap().flatten();
        threads.for_each(|it| {
            check_thread(Process(it.file_name().to_str().unwrap().parse().unwrap()))
        });
    }
    says("destroy tiny", "");
}

fn check_thread(thread: Process) {
    for key in ["Uid", "Gid"] {
        assert!(thread.status(key).split('\t').all(|id| id.parse::<u32>().unwrap() > 65535));
    }
    for key in ["CapInh", "CapPrm", "CapEff", "CapBnd", "CapAmb"] {
        assert_eq!(thread.status(key), "0".repeat(16), "{key}");
    }
    assert_eq!(["Groups", "NoNewPrivs", "Seccomp"].map(|key| thread.status(key)), ["", "1", "2"]);

    let own = |name: &str| format!("/proc/{}/{name}", thread.0);
    for place in ["root", "cwd", "root/.."] {
        assert_eq!(fs::read_dir(own(place)).unwrap().count(), 0, "{place}");
    }
    assert!(File::create(own("root/file")).is_err());
    assert_ne!(fs::read_link(own("ns/net")).unwrap(), fs::read_link("/proc/self/ns/net").unwrap());
    let limits = fs::read_to_string(own("limits")).unwrap();
    for name in ["Max file size", "Max processes", "Max address space"] {
        assert!(limits.lines().any(|line| line.starts_with(name) && !line.contains("unlimited")));
    }
    for descriptor in fs::read_dir(own("fd")).unwrap().flatten() {
        let target = fs::read_link(descriptor.path()).unwrap().display().to_string();
        let allowed =
            ["socket:", "pipe:", "/dev/null", "/dev/holdfast", "/dev/mapper/", "/dev/dm-", IMAGE];
        assert!(allowed.iter().any(|start| target.starts_with(start)), "it holds {target}");
    }
}
