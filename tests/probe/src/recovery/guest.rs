//! A guest, as dom0 sees it and talks to it.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use guest_abi::control::STATE_STOPPED;
use guest_abi::journal::Query;

use super::Host;
use super::operator::{PATIENCE, Process, eventually, holdfast, refuses, says};

pub struct Guest {
    pub name: &'static str,
    pub device_model: Process,
    pub supervisor: Process,
    pub domain: u32,
    console: BufReader<UnixStream>,
}

impl Guest {
    /// Starts the example guest with these disks, and with further lines in its config.
    pub fn create(host: &Host, name: &'static str, disks: &[&str], settings: &str) -> Self {
        let example = fs::read_to_string("/etc/holdfast/example.cfg").unwrap();
        let config = format!("{example}\nname = {name:?}\ndisk = {disks:?}\n{settings}");
        fs::write("/tmp/guest.cfg", config).unwrap();
        let _ = fs::remove_file(log_path(name));
        let created = holdfast("create /tmp/guest.cfg").stderr(Stdio::piped()).output().unwrap();
        assert!(created.status.success(), "{created:?}");

        let domain = host.hypervisor.domains().unwrap().last().unwrap().domain;
        let console = UnixStream::connect(format!("/run/holdfast/{name}.console")).unwrap();
        console.set_read_timeout(Some(PATIENCE)).unwrap();
        let log = fs::read_to_string(log_path(name)).unwrap();
        let id = log.split_once("with device model ").unwrap().1.trim().parse().unwrap();
        let (device_model, supervisor) = (Process(id), Process(id).parent());
        Self { name, device_model, supervisor, domain, console: BufReader::new(console) }
    }

    pub fn send(&mut self, line: &str) {
        self.console.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// What the guest prints, up to and with one of these `ends`.
    pub fn receive(&mut self, ends: &[&str]) -> String {
        let mut text = String::new();
        while !ends.iter().any(|end| text.ends_with(end)) {
            let byte = self.console.fill_buf().unwrap().first().copied();
            text.push(byte.unwrap_or_else(|| panic!("{} has ended: {text}", self.name)).into());
            self.console.consume(1);
        }
        text
    }

    pub fn kill_device_model(&self) {
        self.device_model.kill();
        self.await_end_of_processes();
    }

    /// A supervisor ends with a device model that is killed.
    pub fn await_end_of_processes(&self) {
        [self.device_model, self.supervisor].into_iter().for_each(Process::await_end);
    }

    /// Waits until the guest has ended, and its processes can get no further.
    pub fn await_stop(&self, host: &Host) {
        let state = || host.hypervisor.domain(self.domain).unwrap().map(|info| info.state);
        eventually(|| state().is_none_or(|state| state == STATE_STOPPED));
        [self.device_model, self.supervisor].into_iter().for_each(Process::await_standstill);
    }

    pub fn exists(&self, host: &Host) -> bool {
        host.hypervisor.domain(self.domain).unwrap().is_some()
    }

    pub fn journals(&self, host: &Host) -> Vec<Query> {
        host.hypervisor.journals(self.domain).unwrap()
    }

    /// How many blocks its journals hold.
    pub fn tuples(&self, host: &Host) -> u64 {
        self.journals(host).iter().map(|journal| journal.tuples).sum()
    }

    pub fn log(&self) -> String {
        fs::read_to_string(log_path(self.name)).unwrap()
    }

    #[track_caller]
    pub fn assert_listed(&self, state: &str) {
        says(&format!("list {}", self.name), state);
    }

    /// For a guest that runs on, and whose hand-over has failed.
    pub fn assert_alarm(&self) {
        refuses("check", &[&format!("is needed for {}", self.name)]);
        says("metrics", &format!("needs_recovery{{guest=\"{}\"}} 1", self.name));
    }
}

fn log_path(name: &str) -> String {
    format!("/var/log/holdfast/{name}.log")
}
