//! The string that describes one network interface, as in xl-network-configuration(5).

use libc::IFNAMSIZ;
use serde::{Deserialize, Serialize};

use super::syntax::key_and_value;
use super::{Place, Problem};

/// One entry of `vif`. What is left out is decided when the guest starts.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Vif {
    pub mac: Option<Mac>,
    pub bridge: Option<String>,
    pub vifname: Option<String>,
    pub mtu: Option<u16>,
    pub place: Place,
}

/// The Ethernet address of one interface.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(into = "String", try_from = "String")]
pub struct Mac(pub [u8; 6]);

impl TryFrom<String> for Mac {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        let pairs = text.split(':').map(|pair| {
            let is_pair = pair.len() == 2 && !pair.starts_with('+');
            u8::from_str_radix(pair, 16).ok().filter(|_| is_pair)
        });
        match pairs.collect::<Option<Vec<u8>>>().and_then(|bytes| <[u8; 6]>::try_from(bytes).ok()) {
            None => Err(format!("`{text}` is not six pairs of hexadecimal digits, joined by `:`")),
            Some(mac) if mac[0] & 1 != 0 || mac == [0; 6] => {
                Err(format!("{text} is zero or a multicast address, which no interface can have"))
            }
            Some(mac) => Ok(Self(mac)),
        }
    }
}

impl From<Mac> for String {
    fn from(mac: Mac) -> Self {
        mac.0.map(|byte| format!("{byte:02x}")).join(":")
    }
}

impl Vif {
    pub(crate) const KEYS: [&str; 4] = ["mac", "bridge", "vifname", "mtu"];

    /// Reads `key=value` pairs, of which there may be none.
    pub fn parse(spec: &str, place: Place, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let problem = |cause: String| place.problem(format!("vif \"{spec}\": {cause}"));
        let (mut mac, mut bridge, mut vifname, mut mtu) = (None, None, None, None);
        for parameter in spec.split(',').map(str::trim).filter(|parameter| !parameter.is_empty()) {
            match key_and_value(parameter) {
                Some(("mac", value)) => mac = Some(value.to_owned().try_into().map_err(problem)?),
                Some(("bridge", value)) => bridge = Some(interface_name(value).map_err(problem)?),
                Some(("vifname", value)) => vifname = Some(interface_name(value).map_err(problem)?),
                Some(("mtu", value)) => mtu = Some(frame_size(value).map_err(problem)?),
                // These ask for what happens anyway.
                Some(("script", "vif-bridge") | ("type", "vif")) => {}
                Some((key, _)) => warnings.push(place.ignored(&format!("vif option `{key}`"))),
                None => return Err(problem(format!("`{parameter}` is not key=value"))),
            }
        }
        Ok(Self { mac, bridge, vifname, mtu, place })
    }
}

/// Linux's rules, and no `%`, which it would take for a pattern.
fn interface_name(name: &str) -> Result<String, String> {
    let is_allowed = |c: char| c.is_ascii_graphic() && !matches!(c, '/' | ':' | '%');
    if name.len() < IFNAMSIZ && name.chars().all(is_allowed) && !matches!(name, "" | "." | "..") {
        return Ok(name.to_owned());
    }
    Err(format!(
        "`{name}` is not a name for an interface: 1 to 15 characters, with no space, `/`, `:` or `%`"
    ))
}

fn frame_size(text: &str) -> Result<u16, String> {
    // A tap's largest frame has 65,535 bytes with its Ethernet header.
    let mtu = text.parse().ok().filter(|mtu| (68..=65_521).contains(mtu));
    mtu.ok_or_else(|| format!("`mtu` must be a number from 68 to 65521, not `{text}`"))
}
