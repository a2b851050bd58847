//! Whoever has asked for something, and hears how it goes.

use anyhow::Result;

/// Takes the lines that long work has for its operator. It cannot fail: a closed standard output is
/// no reason to leave a guest unrecovered.
pub trait Operator: Sync {
    /// Something has been done.
    fn tell(&self, line: &str);
    /// Something is wrong or late, and the work goes on.
    fn complain(&self, line: &str);
}

impl dyn Operator + '_ {
    pub(crate) fn warn(&self, line: &str) {
        self.complain(&format!("warning: {line}"));
    }

    /// Runs through all of `outcomes`. Complains of every failure but the last, and returns that.
    pub(crate) fn last_failure(
        &self,
        outcomes: impl IntoIterator<Item = Result<()>>,
    ) -> Result<()> {
        let mut last = None;
        for error in outcomes.into_iter().filter_map(Result::err) {
            if let Some(earlier) = last.replace(error) {
                self.complain(&format!("{earlier:#}"));
            }
        }
        last.map_or(Ok(()), Err)
    }
}
