//! The grammar of xl.cfg: `key = value` settings, whose values are strings, numbers and lists.

use std::sync::Arc;

use super::{Place, Problem};

const DEEPEST_LIST: usize = 8;

/// A value, and where it starts.
#[derive(Debug)]
pub struct Value {
    pub place: Place,
    pub kind: Kind,
}

/// As in `xl`, a number is a string that needs no quotes.
#[derive(Debug)]
pub enum Kind {
    Text(String),
    List(Vec<Value>),
}

/// `key = value`, or `key += value`.
#[derive(Debug)]
pub struct Setting {
    pub place: Place,
    pub key: String,
    pub appends: bool,
    pub value: Value,
}

/// Reads the settings in `text`. With `numbered`, places have a line number.
pub fn parse(source: &str, text: &str, numbered: bool) -> Result<Vec<Setting>, Problem> {
    let mut parser = Parser { source: source.into(), line: numbered.then_some(1), rest: text };
    let mut settings = Vec::new();
    loop {
        parser.skip_lines();
        if parser.rest.is_empty() {
            return Ok(settings);
        }
        if !parser.eat(";") {
            settings.push(parser.setting()?);
        }
    }
}

/// Splits `key=value`, inside the string that describes a device.
pub fn key_and_value(parameter: &str) -> Option<(&str, &str)> {
    let (key, value) = parameter.split_once('=')?;
    let key = key.trim_end();
    let is_key = key.bytes().all(|c| c.is_ascii_alphanumeric() || c == b'-' || c == b'_');
    is_key.then_some((key, value.trim_start()))
}

struct Parser<'a> {
    source: Arc<str>,
    line: Option<u32>,
    rest: &'a str,
}

impl<'a> Parser<'a> {
    fn place(&self) -> Place {
        Place::new(self.source.clone(), self.line)
    }

    fn peek(&self) -> Option<char> {
        self.rest.chars().next()
    }

    fn eat(&mut self, token: &str) -> bool {
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    fn take_while(&mut self, wanted: impl Fn(char) -> bool) -> &'a str {
        let (taken, rest) =
            self.rest.split_at(self.rest.find(|c| !wanted(c)).unwrap_or(self.rest.len()));
        self.rest = rest;
        taken
    }

    fn word(&mut self) -> &'a str {
        self.take_while(|c| c.is_ascii_alphanumeric() || c == '_' || c == '.')
    }

    /// Skips spaces and a comment, up to the line's end.
    fn skip_spaces(&mut self) {
        self.take_while(|c| c != '\n' && c.is_whitespace());
        if self.eat("#") {
            self.take_while(|c| c != '\n');
        }
    }

    fn skip_lines(&mut self) {
        self.skip_spaces();
        while self.eat("\n") {
            self.line = self.line.map(|line| line + 1);
            self.skip_spaces();
        }
    }

    fn expected(&self, what: &str) -> Problem {
        let found = match self.peek() {
            None => "the end".to_owned(),
            Some('\n') => "the end of the line".to_owned(),
            Some('\0' | char::REPLACEMENT_CHARACTER) => return self.not_text(),
            Some(c @ ('‘' | '’' | '“' | '”')) => format!("the curly quote {c}"),
            Some('\x1b') => "a terminal's colour code".to_owned(),
            Some('`') => "a backquote, as around code in Markdown".to_owned(),
            Some(c) => format!("`{c}`"),
        };
        self.place().problem(format!("expected {what}, but found {found}"))
    }

    fn not_text(&self) -> Problem {
        self.place().problem("this is not UTF-8 or UTF-16 text; save the file as UTF-8")
    }

    fn setting(&mut self) -> Result<Setting, Problem> {
        let place = self.place();
        if !self.peek().is_some_and(|c| c.is_ascii_alphabetic()) {
            return Err(self.expected("a key"));
        }
        let key = self.word().to_owned();
        if key.contains(char::is_uppercase) {
            return Err(place.problem(format!("keys are in lower case, and `{key}` is not")));
        }
        self.skip_spaces();
        let appends = self.eat("+=");
        if !appends && !self.eat("=") {
            return Err(self.expected(&format!("`=` after `{key}`")));
        }
        self.skip_spaces();
        let value = self.value(0)?;
        self.skip_spaces();
        match self.peek() {
            None | Some('\n' | ';') => Ok(Setting { place, key, appends, value }),
            _ => Err(self.expected(&format!("a new line or `;` after the value of `{key}`"))),
        }
    }

    fn value(&mut self, depth: usize) -> Result<Value, Problem> {
        let place = self.place();
        let kind = match self.peek() {
            Some(quote @ ('"' | '\'')) => Kind::Text(self.string(quote)?),
            Some('0'..='9') => Kind::Text(self.word().to_owned()),
            Some('[') if depth == DEEPEST_LIST => return Err(place.problem("lists nest too deep")),
            Some('[') => Kind::List(self.list(depth)?),
            _ => return Err(self.expected("a string in quotes, a number or a list")),
        };
        Ok(Value { place, kind })
    }

    fn list(&mut self, depth: usize) -> Result<Vec<Value>, Problem> {
        let start = self.place();
        let mut items = Vec::new();
        let mut separated = self.eat("[");
        loop {
            self.skip_lines();
            if self.eat("]") {
                return Ok(items);
            } else if self.rest.is_empty() {
                return Err(start.problem("this list has no closing `]`"));
            } else if !separated {
                return Err(self.expected("`,` or `]` in the list"));
            }
            items.push(self.value(depth + 1)?);
            self.skip_lines();
            separated = self.eat(",");
        }
    }

    fn next(&mut self) -> Option<char> {
        self.peek().inspect(|c| self.rest = &self.rest[c.len_utf8()..])
    }

    fn string(&mut self, quote: char) -> Result<String, Problem> {
        self.next();
        let mut text = String::new();
        loop {
            match self.next() {
                Some(c) if c == quote => return Ok(text),
                Some('\\') => text.push(self.escape()?),
                Some('\0' | char::REPLACEMENT_CHARACTER) => return Err(self.not_text()),
                None | Some('\n') => {
                    return Err(self.place().problem(format!("a string has no closing {quote}")));
                }
                Some(c) => text.push(c),
            }
        }
    }

    fn escape(&mut self) -> Result<char, Problem> {
        let escaped = match self.peek() {
            Some('0'..='7') => self.character_code(8, 3),
            _ => match self.next() {
                Some('x') => self.character_code(16, 2),
                Some(c @ ('\\' | '"' | '\'')) => Some(c),
                Some(c) => "abtnvfr".find(c).map(|index| char::from(7 + index as u8)),
                None => None,
            },
        };
        escaped.ok_or_else(|| self.place().problem(r"bad escape in a string; write \\ for \"))
    }

    /// An ASCII character other than NUL, given by up to `most` digits.
    fn character_code(&mut self, radix: u32, most: usize) -> Option<char> {
        let len = self.rest.chars().take(most).take_while(|c| c.is_digit(radix)).count();
        let (digits, rest) = self.rest.split_at(len);
        self.rest = rest;
        u8::from_str_radix(digits, radix)
            .ok()
            .filter(|code| (1..128).contains(code))
            .map(char::from)
    }
}
