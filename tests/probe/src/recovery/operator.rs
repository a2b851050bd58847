//! What an operator does in dom0: runs commands, and watches processes.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::{Command, Stdio};
use std::thread;
use std::time::{Duration, Instant};

/// Far longer than any step takes.
pub const PATIENCE: Duration = Duration::from_secs(300);

/// `holdfast`, with arguments that hold no spaces.
pub fn holdfast(arguments: &str) -> Command {
    let mut command = Command::new("/usr/bin/holdfast");
    command.args(arguments.split(' ')).stdout(Stdio::null());
    command
}

/// Runs `holdfast`, which must succeed and print `text`.
#[track_caller]
pub fn says(arguments: &str, text: &str) {
    let output = holdfast(arguments).stdout(Stdio::piped()).output().unwrap();
    let is_right =
        output.status.success() && String::from_utf8_lossy(&output.stdout).contains(text);
    assert!(is_right, "holdfast {arguments} did not say {text:?}: {output:?}");
}

/// Runs `holdfast`, which must fail with a complaint that has all these `texts`.
#[track_caller]
pub fn refuses(arguments: &str, texts: &[&str]) {
    let output = holdfast(arguments).output().unwrap();
    let complaint = String::from_utf8_lossy(&output.stderr);
    let is_right = !output.status.success() && texts.iter().all(|text| complaint.contains(text));
    assert!(is_right, "holdfast {arguments} did not complain of {texts:?}: {output:?}");
}

/// Runs a script, which must succeed.
#[track_caller]
pub fn shell(script: &str) {
    assert!(Command::new("sh").args(["-ec", script]).status().unwrap().success(), "{script}");
}

/// Waits until `is_so`.
#[track_caller]
pub fn eventually(mut is_so: impl FnMut() -> bool) {
    let start = Instant::now();
    while !is_so() {
        assert!(start.elapsed() < PATIENCE, "this never came about");
        thread::sleep(Duration::from_millis(20));
    }
}

/// `holdfast daemon`, for as long as `work` takes. That gets a function that returns its complaints.
pub fn with_daemon(work: impl FnOnce(&dyn Fn() -> String)) {
    const COMPLAINTS: &str = "/tmp/daemon";
    let mut daemon = holdfast("daemon").stderr(File::create(COMPLAINTS).unwrap()).spawn().unwrap();
    work(&|| fs::read_to_string(COMPLAINTS).unwrap());
    daemon.kill().unwrap();
    daemon.wait().unwrap();
}

/// While the file is open, no guest can be created or forgotten.
pub fn hold_creation_lock() -> File {
    let file = File::options().write(true).open("/run/holdfast/lock").unwrap();
    let l_type = libc::F_WRLCK as i16;
    let whole = libc::flock { l_type, l_whence: 0, l_start: 0, l_len: 0, l_pid: 0 };
    // SAFETY: The pointer is to a lock's description.
    assert_eq!(unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_SETLKW, &raw const whole) }, 0);
    file
}

/// A process of dom0.
#[derive(Clone, Copy)]
pub struct Process(pub libc::pid_t);

impl Process {
    pub fn kill(self) {
        // SAFETY: This touches no memory.
        assert_eq!(unsafe { libc::kill(self.0, libc::SIGKILL) }, 0);
    }

    pub fn parent(self) -> Self {
        Self(self.status("PPid").parse().unwrap())
    }

    /// A line of its `/proc/PID/status`.
    pub fn status(self, key: &str) -> String {
        let status = fs::read_to_string(format!("/proc/{}/status", self.0)).unwrap();
        let value = status.lines().find_map(|line| line.strip_prefix(key)?.strip_prefix(':'));
        value.unwrap().trim().into()
    }

    /// The id of its thread that has this name.
    pub fn thread(self, name: &str) -> libc::pid_t {
        let mut tasks = fs::read_dir(format!("/proc/{}/task", self.0)).unwrap().flatten();
        let name_of = |task: &fs::DirEntry| fs::read_to_string(task.path().join("comm"));
        let task = tasks.find(|task| name_of(task).is_ok_and(|it| it.trim_end() == name));
        task.unwrap().file_name().to_str().unwrap().parse().unwrap()
    }

    /// The letter that `ps` shows for each of its threads.
    fn states(self) -> String {
        let tasks = fs::read_dir(format!("/proc/{}/task", self.0)).into_iter().flatten().flatten();
        let lines = tasks.filter_map(|task| fs::read_to_string(task.path().join("stat")).ok());
        lines.filter_map(|line| line.rsplit_once(") ")?.1.chars().next()).collect()
    }

    /// Waits until it has gone as far as it can without help.
    pub fn await_standstill(self) {
        self.await_none_in(&['R']);
    }

    /// The same, where the disks work.
    pub fn await_sleep(self) {
        self.await_none_in(&['R', 'D']);
    }

    fn await_none_in(self, states: &[char]) {
        let mut looks = 0;
        eventually(|| {
            looks = if self.states().contains(states) { 0 } else { looks + 1 };
            looks == 3
        });
    }

    /// Waits until a thread waits for a disk, or the process has ended.
    pub fn await_disk_wait(self) {
        eventually(|| self.states().contains('D') || self.states().chars().all(|it| it == 'Z'));
    }

    pub fn await_end(self) {
        eventually(|| self.states().is_empty());
    }
}
