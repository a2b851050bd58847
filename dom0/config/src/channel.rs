//! The string that describes one channel, as in xl.cfg(5).

use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::place::absolute;
use super::syntax::key_and_value;
use super::{Place, Problem};

/// One entry of `channel`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Channel {
    pub name: String,
    pub connection: Connection,
    pub path: PathBuf,
    pub place: Place,
}

/// What a channel's path is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Connection {
    File,
    Socket,
}

impl Channel {
    /// Reads `name=NAME,connection=file|socket,path=PATH`.
    pub fn parse(spec: &str, place: Place, warnings: &mut Vec<Problem>) -> Result<Self, Problem> {
        let problem = |cause: String| place.problem(format!("channel \"{spec}\": {cause}"));
        let (mut name, mut connection, mut path) = ("", "", "");
        for parameter in spec.split(',').map(str::trim).filter(|parameter| !parameter.is_empty()) {
            match key_and_value(parameter) {
                Some(("name", value)) => name = value,
                Some(("connection", value)) => connection = value,
                Some(("path", value)) => path = value,
                Some((key, _)) => warnings.push(place.ignored(&format!("channel option `{key}`"))),
                None => return Err(problem(format!("`{parameter}` is not key=value"))),
            }
        }
        let connection = match connection.to_ascii_lowercase().as_str() {
            "file" => Connection::File,
            "socket" => Connection::Socket,
            _ => return Err(problem("it needs connection=file or connection=socket".to_owned())),
        };
        if path.is_empty() {
            return Err(problem("it has no path".to_owned()));
        }
        Ok(Self { name: name.to_owned(), connection, path: absolute(path, &place)?, place })
    }
}
