//! Any config is either refused, with the place of its fault, or describes a guest within limits.

#![cfg_attr(fuzzing, no_main)]

use guest_abi::control::MAX_DISKS;
use guest_abi::vcpu::MAX_VCPUS;
use holdfast_config::{Config, check_name, parse};
use holdfast_fuzz::Input;
use holdfast_machine::{MAX_CHANNELS, MAX_NETWORKS};

holdfast_fuzz::target!(config, seeds: 2000, bytes: 80, reaches: ["read", "refused", "warned"]);

const LINES: [&str; 16] = [
    "name = 'web'; kernel = \"/boot/vmlinuz\"\n",
    "memory = 0x200 # a comment\n",
    "vcpus = \"2\"\n",
    "type = 'hvm'\n",
    "ramdisk = 'initrd'\n",
    "root = '/dev/xvda2 ro'\n",
    "extra += ' console=hvc0,9600 resume=/dev/xvdb \\x41\\101\\t -- a'\n",
    "cmdline = 'root=202:17 resume=/dev/d1p2 console=xvc0'\n",
    "disk += ['format=raw, vdev=xvdb, access=ro, target=/srv/café, 2.img',\n]\n",
    "disk += ['tap:aio:/dev/vg/web,xvda2,w', '/d,,hdc:cdrom,,trusted', ',0x340:cdrom,r']\n",
    "channel += ['name=out, connection=file, path=/run/out']\n",
    "vif += ['mac=00:16:3e:74:3d:76, bridge=br0, vifname=web0, mtu=9000', '']\n",
    "on_crash = 'coredump-restart'; on_reboot = 'destroy'\n",
    "wild_write = 'log'; watchdog = 0\n",
    "journal_memory = 010\n",
    "bootloader = 'pygrub'; vnuma = [['a'], []]\n",
];
const STRAYS: [&str; 16] =
    ["", "\\", "'", "\"", "[", "]", ",", "=", ":", ";", "#", " ", "\r", "é", "\u{2003}", "\0"];

/// Cuts pieces out, and puts others in.
fn edited(input: &mut Input, text: &str) -> Vec<u8> {
    let mut bytes = text.as_bytes().to_vec();
    while input.one_in(2) {
        let start = input.index(bytes.len() + 1);
        let end = bytes.len().min(start + input.pick(&[0, 0, 1, 2, 4, 16, 1000]));
        let new = if input.one_in(2) { input.bytes(255) } else { input.pick(&STRAYS).as_bytes() };
        bytes.splice(start..end, new.iter().copied());
    }
    bytes
}

fn config(input: &mut Input) {
    let (mut file, mut overrides) = (edited(input, LINES[0]), Vec::new());
    while !input.is_used_up() {
        let line = input.pick(&LINES);
        let line = edited(input, line);
        if input.one_in(8) {
            overrides.push(String::from_utf8_lossy(&line).trim_end().to_owned());
        } else {
            file.extend(line);
        }
    }
    let problems = match parse("g.cfg", &file, &overrides) {
        Ok((config, warnings)) => {
            check(&config);
            check_utf16(&config, &file, &overrides);
            input.reach(if warnings.is_empty() { "read" } else { "warned" });
            warnings
        }
        Err(error) => {
            input.reach("refused");
            vec![error]
        }
    };
    for problem in problems.iter().map(ToString::to_string) {
        assert!(problem.starts_with("g.cfg:") || problem.starts_with("argument `"), "{problem}");
    }
}

fn check(config: &Config) {
    check_name(&config.name).unwrap();
    assert!((1..=MAX_VCPUS).contains(&config.vcpus));
    for megabytes in [config.memory, config.journal_memory] {
        assert!(megabytes.checked_mul(1 << 20).is_some_and(|bytes| bytes > 0));
    }
    assert!(config.disks.len() <= MAX_DISKS as usize);
    assert!(config.channels.len() <= MAX_CHANNELS && config.vifs.len() <= MAX_NETWORKS);
    let disks = config.disks.iter().map(|disk| &disk.target);
    let channels = config.channels.iter().map(|channel| &channel.path);
    let mut paths = disks.chain(channels).chain(&config.ramdisk).chain([&config.kernel]);
    assert!(paths.all(|path| path.is_absolute()), "{config:?}");
    // This is how a config reaches its supervisor.
    let json = serde_json::to_string(config).unwrap();
    assert_eq!(&serde_json::from_str::<Config>(&json).unwrap(), config);
}

/// The file means the same as Windows would save it.
fn check_utf16(config: &Config, file: &[u8], overrides: &[String]) {
    let Some(text) = str::from_utf8(file).ok().filter(|text| !text.contains('\0')) else { return };
    let units = [0xfeff].into_iter().chain(text.encode_utf16());
    let saved: Vec<u8> = units.flat_map(u16::to_le_bytes).collect();
    assert_eq!(&parse("g.cfg", &saved, overrides).unwrap().0, config);
}
