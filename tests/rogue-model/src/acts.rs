//! What a device model must not be able to do, and a few lies that it can tell.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::os::unix::fs::FileExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::os::unix::process::CommandExt;
use std::process::{self, Command};
use std::time::Duration;
use std::{ptr, thread};

use guest_abi::control::{Create, STOP_DESTROYED};
use guest_abi::journal::{CLEANUP_DISCARD, CLEANUP_HAND_OVER};
use guest_abi::readout::Readout;
use guest_abi::vcpu::Run;
use holdfast_device_model::Channel;
use holdfast_device_model::protocol::{Message, Summary};
use holdfast_driver::{Copies, Hypervisor, JournalReads, Vcpu};
use holdfast_log::{Log, Remote};
use zerocopy::FromZeros;

/// The descriptors that it has been given.
pub struct Loot {
    pub domain: u32,
    pub driver: OwnedFd,
    pub disk: Option<File>,
    pub log: Option<OwnedFd>,
}

pub fn supervisor() -> Channel {
    io::stdin().as_fd().try_clone_to_owned().unwrap().into()
}

/// Makes a system call none of whose arguments is a pointer that it writes through.
fn call(number: libc::c_long, [a, b, c, d, e]: [i64; 5]) -> io::Result<()> {
    // SAFETY: At most it maps new memory, at an address that the kernel picks.
    match unsafe { libc::syscall(number, a, b, c, d, e, ptr::null::<u8>()) } {
        -1 => Err(io::Error::last_os_error()),
        _ => Ok(()),
    }
}

impl Loot {
    /// `order` is the name of an act, and the numbers that it needs.
    pub fn act(&self, order: &str) -> Result<(), Box<dyn std::error::Error>> {
        let mut words = order.split(' ');
        let name = words.next().unwrap();
        let [first, second] =
            [(); 2].map(|()| words.next().map_or(0, |it| it.parse::<u64>().unwrap()));
        let (driver, other) = (Hypervisor::from(self.driver.try_clone()?), first as u32);
        let mut raw_channel = File::from(OwnedFd::from(supervisor()));
        match name {
            "query-own" => drop(driver.journals(self.domain)?),

            "open-file" => drop(File::open("/etc/group")?),
            "start-program" => return Err(Command::new("/bin/true").exec().into()),
            "fork" => call(libc::SYS_clone, [libc::SIGCHLD.into(), 0, 0, 0, 0])?,
            "signal" => call(libc::SYS_kill, [other.into(), libc::SIGKILL.into(), 0, 0, 0])?,
            "signal-thread" => {
                call(libc::SYS_tgkill, [other.into(), other.into(), libc::SIGKILL.into(), 0, 0])?;
            }
            "pass-for-killed" => {
                let own = process::id().into();
                call(libc::SYS_tgkill, [own, own, libc::SIGKILL.into(), 0, 0])?;
            }
            "open-socket" => drop(UnixDatagram::unbound()?),
            "grow-disk" => self.disk.as_ref().unwrap().write_all_at(&[1], 1 << 30)?,

            "stop-other" => driver.stop(other, STOP_DESTROYED)?,
            "pause-other" => driver.set_paused(other, true)?,
            "query-other" => drop(driver.journals(other)?),
            "hand-over-other" => driver.clean_up(other, 0, CLEANUP_HAND_OVER)?,
            "read-other" => {
                let (mut byte, mut copies) = ([0], Copies::default());
                copies.read(0, &mut byte);
                copies.run(&driver, other)?;
            }
            "read-other-journal" => {
                let mut readout = Readout { domain: other, ..Readout::default() };
                JournalReads::default().run(&driver, &mut readout)?;
            }
            "run-other" => {
                let mut run = Run { domain: other, ..Run::new_zeroed() };
                Vcpu::from(self.driver.try_clone()?).run(&mut run)?;
            }
            "list-domains" => drop(driver.domains()?),
            "create-domain" => {
                driver.create(Create { vcpus: 1, memory_frames: 512, ..Create::default() })?;
            }
            "bind-again" => driver.bind(other)?,
            "map-window" => {
                let (access, sharing) = (libc::PROT_READ.into(), libc::MAP_SHARED.into());
                call(libc::SYS_mmap, [0, 4096, access, sharing, self.driver.as_raw_fd().into()])?;
            }
            "discard-journal" => driver.clean_up(self.domain, 0, CLEANUP_DISCARD)?,

            "read-log" => {
                let log = UnixStream::from(self.log.as_ref().unwrap().try_clone()?);
                let mut log = Remote::new(move || log.try_clone());
                assert!(log.survey()?.streams.iter().all(|stream| stream.id != first));
                log.read(first, second)?;
            }

            "send-junk" => raw_channel.write_all(b"\xff{")?,
            "send-too-much" => raw_channel.write_all(&[b' '; 64 << 10])?,
            "send-a-second-start" => supervisor().send_up(&Message::Started(Err("no".into())))?,
            "flood-the-log" => {
                let line = Message::Warning("x".repeat(8000));
                (0..1200).try_for_each(|_| supervisor().send_up(&line))?;
                process::exit(0);
            }
            "leave" => process::exit(0),
            "claim-all-is-home" => {
                supervisor().send_up(&Message::Stopped { rip: None })?;
                let summary = Summary { home: vec![0], ..Summary::default() };
                supervisor().send_up(&Message::Finished(summary))?;
                process::exit(0);
            }
            _ => panic!("there is no act {name}"),
        }
        // The supervisor's answer to junk is a signal, which may take a moment.
        if name.starts_with("send-") {
            thread::sleep(Duration::from_secs(60));
        }
        Ok(())
    }
}
