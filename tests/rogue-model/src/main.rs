//! The `holdfast` command, with a device model that acts as one that its guest has taken over.
//!
//! All but that is the product: the sandbox, the supervisor and the log's server. The device model
//! serves its guest as usual, but keeps the guest's first channel for itself. A line on that channel
//! names one of `acts.rs`, and is answered with what came of it, unless that is death.

mod acts;

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::ExitCode;
use std::time::Duration;
use std::{env, thread};

use holdfast_device_model::Confined;
use holdfast_device_model::protocol::{Message, Order};
use holdfast_driver::Hypervisor;
use holdfast_log::{Log, Remote};

use crate::acts::{Loot, supervisor};

fn main() -> ExitCode {
    let arguments: Vec<String> = env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["device-model"] => device_model(),
        // Root with a bound driver and no sandbox shows that the driver's wall stands by itself.
        ["with-bound-driver", domain, act] => {
            let (driver, domain) = (Hypervisor::open().unwrap(), domain.parse().unwrap());
            driver.bind(domain).unwrap();
            let loot = Loot { domain, driver: driver.into(), disk: None, log: None };
            println!("{:?}", loot.act(act));
        }
        ["first-stream", socket] => {
            let socket = socket.to_owned();
            let survey = Remote::new(move || UnixStream::connect(&socket)).survey().unwrap();
            println!("{} {}", survey.streams[0].id, survey.streams[0].commits.start);
        }
        _ => return holdfast::main(),
    }
    ExitCode::SUCCESS
}

fn device_model() {
    let mut confined = Confined::enter().unwrap();
    if confined.job.boot.cmdline == "say nothing" {
        thread::sleep(Duration::MAX);
    }
    let files = &mut confined.descriptors;
    if let Some(guest) = confined.job.guest.as_mut().filter(|guest| !guest.channels.is_empty()) {
        let copy = |slot| files.get(slot).try_clone_to_owned().unwrap();
        let loot = Loot {
            domain: guest.domain,
            driver: copy(guest.hypervisor),
            disk: guest.disks.first().map(|disk| copy(disk.file).into()),
            log: guest.disks.iter().any(|disk| disk.logged.is_some()).then(connect_to_log),
        };
        let channel = guest.channels.remove(0);
        let orders = BufReader::new(files.take::<File>(channel.input.unwrap()));
        let mut answers = files.take::<File>(channel.output);
        thread::spawn(move || {
            for order in orders.lines() {
                writeln!(answers, "survived: {:?}", loot.act(&order.unwrap())).unwrap();
            }
        });
    }
    _ = confined.work();
}

fn connect_to_log() -> OwnedFd {
    supervisor().send_up(&Message::WantsLog).unwrap();
    match supervisor().receive_down().unwrap() {
        (Order::Log(slot), mut files) => files.take(slot.unwrap()),
        (order, _) => panic!("{order:?}"),
    }
}
