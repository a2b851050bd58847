//! A caller of `holdfast-config`.

use std::fmt::{Debug, Display};
use std::path::{Path, PathBuf};

use holdfast_config::{
    Action, Actions, Channel, Config, Connection, DEFAULT_LOG, Disk, Durability, Level, Place,
    Problem, Vif, WildWrite, check_name, load, parse,
};
use serde::Serialize;
use serde::de::DeserializeOwned;

fn action() {
    variants!(Action { Destroy, Restart });
    implements!(Action: Send, Sync, Copy, Debug, Eq, Serialize, DeserializeOwned);
}

fn actions() {
    literal!(Actions {
        on_poweroff: Action,
        on_reboot: Action,
        on_crash: Action,
        on_watchdog: Action
    });
    implements!(Actions: Send, Sync, Copy, Debug, Eq, Serialize, DeserializeOwned);
    let _: fn(&mut _, &mut Vec<Problem>) -> Result<Actions, Problem> = Actions::take;
}

fn channel() {
    literal!(Channel { name: String, connection: Connection, path: PathBuf, place: Place });
    implements!(Channel: Send, Sync, Clone, Debug, PartialEq, Serialize, DeserializeOwned);
    let _: fn(&str, Place, &mut Vec<Problem>) -> Result<Channel, Problem> = Channel::parse;
}

fn connection() {
    variants!(Connection { File, Socket });
    implements!(Connection: Send, Sync, Copy, Debug, Eq, Serialize, DeserializeOwned);
}

fn disk() {
    literal!(Disk {
        target: PathBuf, vdev: Option<String>, read_only: bool, durability: Option<Durability>,
        place: Place,
    });
    implements!(Disk: Send, Sync, Clone, Debug, PartialEq, Serialize, DeserializeOwned);
    let _: fn(&str, Place, &mut Vec<Problem>) -> Result<Disk, Problem> = Disk::parse;
    let _: fn(&Disk) -> Option<(usize, String, u32)> = Disk::rank;
}

fn durability() {
    literal!(Durability { level: Level, interval: f64, deltas: bool, write_once: bool });
    implements!(Durability: Send, Sync, Copy, Debug, PartialEq, Serialize, DeserializeOwned);
}

fn level() {
    variants!(Level { Deferred, Logged });
    implements!(Level: Send, Sync, Copy, Debug, Eq, Serialize, DeserializeOwned);
}

fn vif() {
    literal!(Vif {
        mac: Option<_>, bridge: Option<String>, vifname: Option<String>, mtu: Option<u16>,
        place: Place,
    });
    implements!(Vif: Send, Sync, Clone, Debug, PartialEq, Serialize, DeserializeOwned);
    let _: fn(Vif) -> Option<[u8; 6]> = |it| Some(it.mac?.0);
    let _: fn(Vif) -> Option<String> = |it| Some(it.mac?.into());
    let _ = |it: &mut Vif, mac: String| it.mac = mac.try_into().ok();
    let _: fn(&str, Place, &mut Vec<Problem>) -> Result<Vif, Problem> = Vif::parse;
}

fn config() {
    literal!(Config {
        name: String, memory: u64, vcpus: u32, kernel: PathBuf, ramdisk: Option<PathBuf>,
        cmdline: String, disks: Vec<Disk>, channels: Vec<Channel>, wild_write: WildWrite,
        watchdog: bool, journal_memory: u64, log: Option<PathBuf>, vifs: Vec<Vif>, actions: Actions,
    });
    implements!(Config: Send, Sync, Clone, Debug, PartialEq, Serialize, DeserializeOwned);
    let _: fn(&Config) -> &Path = Config::log_path;
    let _: fn(&Config) -> serde_json::Result<serde_json::Value> = Config::settings;
}

fn wild_write() {
    variants!(WildWrite { Deny, Log });
    implements!(WildWrite: Send, Sync, Copy, Debug, Eq, Serialize, DeserializeOwned);
}

fn place() {
    implements!(Place: Send, Sync, Clone, Debug, PartialEq, Serialize, DeserializeOwned, Display);
}

fn problem() {
    implements!(Problem: Send, Sync, std::error::Error);
}

fn free_items() {
    let _: fn(&Path, &[String]) -> Result<(Config, Vec<Problem>), Problem> = load;
    let _: fn(&str, &[u8], &[String]) -> Result<(Config, Vec<Problem>), Problem> = parse;
    let _: fn(&str) -> Result<(), String> = check_name;
}

#[test]
fn constants_keep_their_values() {
    assert_eq!(DEFAULT_LOG, "/var/lib/holdfast/log");
}
