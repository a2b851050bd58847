//! Configs as people write and save them.

mod disks;

use serde_json::{Value, json};

use super::*;

const WEB: &str = r#"# A Xen PVH guest
name = "web"; type = 'pvh'   # two on a line
memory = 0x200
vcpus = "2"
kernel = "/boot/vmlinuz"
ramdisk = '/boot/initrd #1.img'
root = "/dev/vda ro"
extra = 'a="b;c"'
extra += " \x41\101\t\\"
disk = [
    'format=raw, vdev=xvdb, access=ro, target=/srv/café, v2.img',  # comes second

    "phy:/dev/vg/web,xvda,w",
]
channel = ["name=out, connection=FILE, path=/run/out"]
vif = [ 'mac=00:16:3E:74:3d:76, bridge=br0,vifname=web0, mtu=9000', '' ]
on_crash = 'restart'; on_reboot = "destroy"
wild_write = "log"
watchdog = 0"#;

const LEAST: &str = "name = 'g'\nkernel = '/k'\n";

fn read(bytes: &[u8], overrides: &[&str]) -> Result<(Value, Vec<String>), String> {
    let overrides: Vec<_> = overrides.iter().map(|&text| text.to_owned()).collect();
    let (config, warnings) = parse("g.cfg", bytes, &overrides).map_err(|e| e.to_string())?;
    assert_eq!(serde_json::from_value::<Config>(json!(config)).unwrap(), config);
    Ok((config.settings().unwrap(), warnings.iter().map(Problem::to_string).collect()))
}

/// Reads a config whose third line is `line`.
fn with(line: &str) -> Result<(Value, Vec<String>), String> {
    read(format!("{LEAST}{line}").as_bytes(), &[])
}

#[test]
fn a_config_reads_alike_however_it_is_saved() {
    let expected = json!({
        "name": "web", "memory": 512, "vcpus": 2,
        "kernel": "/boot/vmlinuz", "ramdisk": "/boot/initrd #1.img",
        "cmdline": "root=/dev/vda ro a=\"b;c\" AA\t\\",
        "disk": [
            {"target": "/dev/vg/web", "vdev": "xvda", "read_only": false},
            {"target": "/srv/café, v2.img", "vdev": "xvdb", "read_only": true},
        ],
        "channel": [{"name": "out", "connection": "file", "path": "/run/out"}],
        "wild_write": "log", "watchdog": false, "journal_memory": 256,
        "vif": [
            {"mac": "00:16:3e:74:3d:76", "bridge": "br0", "vifname": "web0", "mtu": 9000},
            {"mac": null, "bridge": null, "vifname": null, "mtu": null},
        ],
        "on_poweroff": "destroy", "on_reboot": "destroy",
        "on_crash": "restart", "on_watchdog": "restart",
    });
    for (mark, line_end) in [("", "\n"), ("", "\r\n"), ("\u{feff}", "\r\n"), ("\u{feff}", "\r")] {
        let text = format!("{mark}{}", WEB.replace('\n', line_end));
        let little = text.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big = text.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for bytes in [little, big, text.into_bytes()] {
            assert_eq!(read(&bytes, &[]), Ok((expected.clone(), vec![])));
        }
    }
}

#[test]
fn a_legacy_code_page_is_refused_except_in_comments() {
    assert!(read(&[LEAST.as_bytes(), b"# caf\xe9"].concat(), &[]).is_ok());
    let error = read(&[LEAST.as_bytes(), b"extra = 'caf\xe9'"].concat(), &[]).unwrap_err();
    assert_eq!(error, "g.cfg:3: this is not UTF-8 or UTF-16 text; save the file as UTF-8");
}

#[test]
fn a_disks_level_and_its_options_are_read() {
    let level = |level, interval, deltas, write_once| json!({"level": level, "interval": interval, "deltas": deltas, "write_once": write_once});
    for (spec, expected) in [
        ("/d,raw,xvda,rw,durability=logged", level("logged", 1.0, true, true)),
        ("durability=Deferred, interval=0.5, target=/d", level("deferred", 0.5, true, true)),
        ("/d,deltas=0,durability=logged", level("logged", 1.0, false, true)),
        ("/d,durability=logged,write_once=0", level("logged", 1.0, true, false)),
        ("/d,durability=memory", Value::Null),
        ("/d,durability=logged,access=ro", Value::Null),
    ] {
        let (config, _) = with(&format!("log = '/l'; disk = ['{spec}']")).unwrap();
        assert_eq!((&config["disk"][0]["durability"], &config["log"]), (&expected, &json!("/l")));
    }
}

#[test]
fn errors_give_file_line_and_cause() {
    for (text, line, cause) in [
        ("memory 5", 3, "expected `=` after `memory`, but found `5`"),
        ("Memory = 5", 3, "lower case"),
        ("memory = 2G", 3, "`memory` must be a number from 1 to"),
        ("memory = 99999999999999999999", 3, "`memory` must be a number"),
        ("\n\nvcpus = 9", 5, "from 1 to 8, not `9`"),
        ("vcpus = 1 memory = 2", 3, "a new line or `;`"),
        ("extra = quiet", 3, "a string in quotes"),
        ("extra = “quiet”", 3, "curly quote"),
        ("\x1b[32mmemory = 5", 3, "colour code"),
        ("```", 3, "Markdown"),
        ("extra = 'a\n'", 3, "no closing '"),
        (r"extra = 'C:\x'", 3, "bad escape"),
        (r"extra = '\0'", 3, "bad escape"),
        ("extra = ['a']", 3, "not a list"),
        ("name += ['a']", 3, "cannot join"),
        ("name = '../etc'", 3, "must not start"),
        ("name = 'a/b'", 3, "must not hold"),
        ("name = '12'", 3, "an id"),
        (&format!("name = '{}'", "n".repeat(64)), 3, "1 to 63 bytes"),
        ("wild_write = 'allow'", 3, r#"must be "deny" or "log""#),
        ("disk = '/d'", 3, "a list of strings"),
        ("disk = [\n'/d',\n", 3, "no closing `]`"),
        ("disk = [\n'/d'\n'/e']", 5, "`,` or `]`"),
        ("disk = [\n'/d,qcow2,xvda']", 4, "must be raw, not `qcow2`"),
        ("disk = ['tap:qcow2:/d,xvda,w']", 3, "must be raw, not `qcow2`"),
        ("disk = ['/d,raw,xvda,yes']", 3, "access must be"),
        ("disk = ['/d,raw,ro']", 3, "in the place of vdev"),
        ("disk = ['target=/d,access=ro']", 3, "must come last"),
        ("disk = ['/d,raw,xvda,ro,access=rw']", 3, "given twice"),
        ("disk = ['script=block-iscsi,target=iqn']", 3, "`script` is not supported"),
        ("disk = ['/d,acess=ro']", 3, "`acess` is not supported"),
        ("disk = ['/d,devtype=cd']", 3, "`devtype` must be"),
        ("disk = ['/d,durability=safe']", 3, "memory, deferred or logged, not `safe`"),
        ("disk = ['/d,interval=1']", 3, "`interval` needs a `durability`"),
        ("disk = ['/d,durability=deferred,interval=nan']", 3, "0.01 to 3600 seconds"),
        ("disk = ['/d,durability=logged,deltas=no']", 3, "`deltas` must be 0 or 1"),
        ("disk = ['/d,durability=logged,durability=memory']", 3, "given twice"),
        ("disk = ['target=/d,durability=logged']", 3, "must come last"),
        ("disk = ['/d,,xvda',\n'/e,,xvda']", 4, "two disks are called xvda"),
        (&format!("disk = [{}]", "'/d',".repeat(25)), 3, "at most 24"),
        (&format!("x = {}", "[".repeat(100_000)), 3, "nest too deep"),
        ("channel = ['connection=pty']", 3, "connection=file or"),
        ("vif = ['br0']", 3, "not key=value"),
        ("vif = ['mac=00:16:3e:00:00']", 3, "six pairs"),
        ("vif = ['mac=00:16:3e:00:00:+1']", 3, "six pairs"),
        ("vif = ['mac=01:16:3e:00:00:01']", 3, "multicast"),
        ("vif = ['bridge=../lo']", 3, "not a name for an interface"),
        ("vif = ['vifname=tap%d']", 3, "not a name for an interface"),
        ("vif = ['vifname=sixteen-bytes-xx']", 3, "not a name for an interface"),
        ("vif = ['vifname=a',\n'vifname=a']", 4, "two interfaces are called a"),
        ("vif = ['mtu=67']", 3, "`mtu` must be"),
        (&format!("vif = [{}]", "'',".repeat(9)), 3, "at most 8"),
        ("on_crash = 'reboot'", 3, r#"must be "destroy" or "restart""#),
        ("bootloader = 'pygrub'; kernel = ''", 3, "copy the guest's kernel"),
        ("firmware = 'pvgrub64'; kernel = ''", 3, "copy the guest's kernel"),
    ] {
        let error = with(text).unwrap_err();
        assert!(error.starts_with(&format!("g.cfg:{line}: ")) && error.contains(cause), "{error}");
    }
    assert_eq!(read(b"name = 'g'", &[]).unwrap_err(), "g.cfg: it sets no `kernel`");
}

#[test]
fn what_is_ignored_is_warned_of_with_its_line() {
    let text = "vnuma = [['a'], []]\ndisk = ['/d,untrusted,discard']\ncmdline = 'a'\nextra = 'b'\ntype = 'pv'";
    let (config, warnings) = with(text).unwrap();
    assert_eq!(config["cmdline"], "a");
    let expected = [
        "g.cfg:3: `vnuma` is not supported, and is ignored",
        "g.cfg:4: disk option `untrusted` is not supported, and is ignored",
        "g.cfg:6: `root` and `extra` are ignored, because `cmdline` is set",
        "g.cfg:7: type \"pv\" is run as \"pvh\"",
    ];
    assert_eq!(warnings, expected);
}

#[test]
fn a_config_written_for_xen_works_as_it_is() {
    let text = "maxmem = 1024
root = '/dev/xvda2 ro'
extra = 'console=hvc0 resume=/dev/xvda1'
disk = ['phy:/dev/vg/root,xvda2,w', 'phy:/dev/vg/swap,xvda1,w']
vif = ['ip=192.0.2.7 ,script=vif-bridge,type=vif']
on_crash = 'coredump-restart'
on_watchdog = 'preserve'";
    let (config, warnings) = with(text).unwrap();
    assert_eq!(config["cmdline"], "root=/dev/vdb ro console=ttyS0 resume=/dev/vda");
    let actions = ["on_poweroff", "on_reboot", "on_crash", "on_watchdog"].map(|key| &config[key]);
    assert_eq!(actions, ["destroy", "restart", "restart", "destroy"]);
    let expected = [
        "g.cfg:3: `maxmem` is not supported, and is ignored",
        "g.cfg:7: vif option `ip` is not supported, and is ignored",
        "g.cfg:8: \"coredump-restart\" is not supported, and acts as \"restart\"",
        "g.cfg:9: \"preserve\" is not supported, and acts as \"destroy\"",
    ];
    assert_eq!(warnings, expected);
}

#[test]
fn only_xens_own_device_names_are_translated() {
    for (settings, given, expected) in [
        ("disk = ['/d,,xvda', '/e,,xvdc']", "root=/dev/xvdc3  x", "root=/dev/vdb3  x"),
        ("disk = ['/d']", "root=/dev/xvda1", "root=/dev/vda1"),
        ("disk = ['/d,,hda']", "root=/dev/xvda1", "root=/dev/vda1"),
        ("disk = ['/d,,xvda']", "root=/dev/xvdaa myroot=/dev/xvda", ""),
        ("", "a -- console=hvc0", ""),
        ("", "console=hvc0,115200", "console=ttyS0,115200"),
        ("", "console=tty0\tconsole=xvc0", "console=tty0\tconsole=ttyS0"),
        ("", "console=hvc1 a=\"b console=xvc0 c\"", ""),
        ("channel = ['connection=file,path=/f']", "console=hvc0", ""),
        ("channel = ['connection=file,path=/f']", "console=xvc0", "console=ttyS0"),
    ] {
        let (config, _) = with(&format!("{settings}\ncmdline = '{given}'")).unwrap();
        assert_eq!(config["cmdline"], if expected.is_empty() { given } else { expected });
    }
}

#[test]
fn arguments_override_the_file_with_or_without_quotes() {
    let overrides = ["name=db", "memory=64;vcpus=3", r#"extra=a="b" \c"#, "disk+=['/d']"];
    let (config, _) = read(LEAST.as_bytes(), &overrides).unwrap();
    let fields = ["name", "memory", "vcpus", "cmdline"].map(|key| config[key].clone());
    assert_eq!(json!(fields), json!(["db", 64, 3, r#"a="b" \c"#]));
    assert_eq!(config["disk"][0]["target"], "/d");
    let error = read(LEAST.as_bytes(), &["name='db"]).unwrap_err();
    assert_eq!(error, "argument `name='db`: a string has no closing '");
}

#[test]
fn a_file_may_have_one_mebibyte_and_no_more() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let text = LEAST.to_owned() + &"#".repeat((1 << 20) - LEAST.len());
    std::fs::write(&file, &text).unwrap();
    assert!(load(file.path(), &[]).is_ok());
    std::fs::write(&file, text + "#").unwrap();
    assert!(load(file.path(), &[]).unwrap_err().to_string().ends_with("at most 1 MiB"));
}

#[test]
fn no_cut_or_stray_byte_makes_the_reader_panic() {
    for at in 0..WEB.len() {
        let (before, after) = WEB.as_bytes().split_at(at);
        for stray in ["", "\\", "'", "[", ",", "=", ":", "é", "\0"] {
            for bytes in [[before, stray.as_bytes(), after], [before, stray.as_bytes(), b""]] {
                if let Err(error) = read(&bytes.concat(), &[]) {
                    assert!(error.starts_with("g.cfg:"), "{error}");
                }
            }
        }
    }
}

#[test]
fn limits_on_devices_are_those_of_the_machine() {
    assert_eq!(reader::MAX_CHANNELS, holdfast_machine::MAX_CHANNELS);
    assert_eq!(reader::MAX_NETWORKS, holdfast_machine::MAX_NETWORKS);
}
