//! dom0's end of a guest's network interface: a tap on a bridge. It goes when its file is closed.

use std::ffi::{c_char, c_int, c_short};
use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::Path;
use std::{io, mem};

use anyhow::{Context, Result, bail, ensure};
use crc::{CRC_64_XZ, Crc};
use holdfast_config::Vif;
use holdfast_machine::TAP_HEADER_BYTES;
use libc::{__c_anonymous_ifr_ifru as Setting, Ioctl, ifreq};

/// The device that makes taps.
pub const TUN_DEVICE: &str = "/dev/net/tun";
const INTERFACES: &str = "/sys/class/net";
/// `xl`'s default.
const XEN_BRIDGE: &str = "xenbr0";
/// From `linux/sockios.h`.
const SIOCBRADDIF: Ioctl = 0x89a2;
const HEADER_SIZE: c_int = TAP_HEADER_BYTES as c_int;
/// A bridge takes the lowest address among its ports. With this one, no guest's coming or going
/// changes the host's address.
const TAP_MAC: [u8; 6] = [0xfe, 0xff, 0xff, 0xff, 0xff, 0xff];

/// The host's bridges, in order of name.
pub fn bridges() -> Vec<String> {
    let entries = fs::read_dir(INTERFACES).into_iter().flatten().flatten();
    let bridges = entries.filter(|entry| entry.path().join("bridge").is_dir());
    let mut names: Vec<_> =
        bridges.filter_map(|entry| entry.file_name().into_string().ok()).collect();
    names.sort();
    names
}

fn choose_bridge<'a>(wanted: Option<&'a str>, bridges: &'a [String]) -> Result<&'a str> {
    let name = wanted.unwrap_or(XEN_BRIDGE);
    match bridges {
        _ if bridges.iter().any(|bridge| bridge == name) => Ok(name),
        [only] if wanted.is_none() => Ok(only),
        [] => bail!("there is no bridge {name}; make it with `ip link add {name} up type bridge`"),
        _ => bail!("there is no bridge {name}; set `bridge=` to one of {}", bridges.join(", ")),
    }
}

/// Checks that an interface could be made, and returns its bridge.
pub fn check(vif: &Vif) -> Result<String> {
    let check = || {
        if let Some(name) = &vif.vifname {
            ensure!(
                !Path::new(INTERFACES).join(name).exists(),
                "there is already an interface {name}"
            );
        }
        Ok(choose_bridge(vif.bridge.as_deref(), &bridges())?.to_owned())
    };
    check().context(vif.place.clone())
}

/// Makes interface number `index` of a guest. Returns its tap, and the address of the guest's card.
pub fn connect(vif: &Vif, guest: &str, domain: u32, index: usize) -> Result<(File, [u8; 6])> {
    let bridge = check(vif)?;
    let name = vif.vifname.clone().unwrap_or_else(|| format!("vif{domain}.{index}"));
    let make = || -> Result<File> {
        let tap = create(&name)?;
        join(&name, &bridge, vif.mtu)
            .with_context(|| format!("cannot put it on bridge {bridge}"))?;
        Ok(tap)
    };
    let tap = make().with_context(|| format!("{}: interface {name}", vif.place))?;
    let host = fs::read_to_string("/etc/machine-id").unwrap_or_default();
    let mac = vif.mac.map_or_else(|| derived_mac(&host, guest, index), |mac| mac.0);
    Ok((tap, mac))
}

/// A locally administered address that is the same at each start, so that DHCP leases hold.
fn derived_mac(host: &str, guest: &str, index: usize) -> [u8; 6] {
    // Half of the host's id is enough to tell hosts apart, and all of it is meant to stay private.
    let seed = format!("{host:.16}/{guest}/{index}");
    let [a, b, c, d, e, ..] = Crc::<u64>::new(&CRC_64_XZ).checksum(seed.as_bytes()).to_le_bytes();
    [0x02, a, b, c, d, e]
}

fn create(name: &str) -> Result<File> {
    let mut options = File::options();
    let file = options.read(true).write(true).custom_flags(libc::O_NONBLOCK).open(TUN_DEVICE);
    let file = file.with_context(|| format!("cannot open {TUN_DEVICE}; run `modprobe tun`"))?;
    let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_TUN_EXCL;
    configure(&file, libc::TUNSETIFF, name, Setting { ifru_flags: flags as c_short })
        .context("cannot create it")?;
    // SAFETY: This request reads one `int`.
    succeeded(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETVNETHDRSZ, &HEADER_SIZE) })?;
    Ok(file)
}

fn succeeded(result: c_int) -> io::Result<()> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

fn join(name: &str, bridge: &str, mtu: Option<u16>) -> Result<()> {
    let number = |interface: &str, what: &str| -> Result<c_int> {
        Ok(fs::read_to_string(Path::new(INTERFACES).join(interface).join(what))?.trim().parse()?)
    };
    // A port with a smaller MTU would lower the bridge's.
    let mtu = mtu.map_or_else(|| number(bridge, "mtu"), |mtu| Ok(mtu.into()))?;
    let mut address = libc::sockaddr { sa_family: libc::ARPHRD_ETHER, sa_data: [0; 14] };
    address.sa_data[..6].copy_from_slice(&TAP_MAC.map(|byte| byte as c_char));
    let up = (libc::IFF_UP | libc::IFF_MULTICAST) as c_short;

    // Any socket takes these requests.
    let socket = UnixDatagram::unbound()?;
    configure(&socket, libc::SIOCSIFHWADDR, name, Setting { ifru_hwaddr: address })?;
    configure(&socket, libc::SIOCSIFMTU, name, Setting { ifru_mtu: mtu })?;
    configure(&socket, SIOCBRADDIF, bridge, Setting { ifru_ifindex: number(name, "ifindex")? })?;
    Ok(configure(&socket, libc::SIOCSIFFLAGS, name, Setting { ifru_flags: up })?)
}

/// Makes one of the requests that take an `ifreq` with no pointer in it.
fn configure(file: &impl AsRawFd, request: Ioctl, name: &str, setting: Setting) -> io::Result<()> {
    // SAFETY: An `ifreq` of zeros is valid.
    let mut argument = ifreq { ifr_ifru: setting, ..unsafe { mem::zeroed() } };
    let room = &mut argument.ifr_name[..libc::IFNAMSIZ - 1];
    room.iter_mut().zip(name.bytes()).for_each(|(to, from)| *to = from as c_char);
    // SAFETY: This module's requests read and write nothing but the `ifreq`.
    succeeded(unsafe { libc::ioctl(file.as_raw_fd(), request, &raw mut argument) })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_default_bridge_is_xens_or_the_only_one() {
        let choose = |wanted, bridges: &[&str]| {
            let bridges: Vec<_> = bridges.iter().map(|&name| name.to_owned()).collect();
            choose_bridge(wanted, &bridges).map_or_else(|error| error.to_string(), str::to_owned)
        };
        assert_eq!(choose(None, &["br0", "xenbr0"]), "xenbr0");
        assert_eq!(choose(None, &["br0"]), "br0");
        assert!(choose(None, &["br0", "br1"]).ends_with("one of br0, br1"));
        assert!(choose(Some("dmz"), &["br0"]).starts_with("there is no bridge dmz"));
    }

    #[test]
    fn derived_addresses_differ_by_host_guest_and_interface() {
        let interfaces = [("h", "g", 0), ("i", "g", 0), ("h", "f", 0), ("h", "g", 1)];
        let macs = interfaces.map(|(host, guest, index)| derived_mac(host, guest, index));
        assert_eq!(std::collections::HashSet::from(macs).len(), 4);
    }
}
