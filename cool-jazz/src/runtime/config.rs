//! The settings that whoever deploys a program may choose.

use std::env::{self, VarError};
use std::path::PathBuf;

use sched_policies::{Policy, by_name};

use crate::error::StartError;

/// Settings from outside the program, for [`Builder::config`](crate::Builder::config).
///
/// With the feature `serde` it can be part of your own configuration file. An unknown key is then an error.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Deserialize), serde(deny_unknown_fields))]
#[non_exhaustive]
pub struct Config {
    /// The policy, as [`by_name`] takes it. The variable is `COOL_JAZZ_POLICY`.
    pub policy: Option<String>,
    /// The number of processors. The variable is `COOL_JAZZ_PROCESSORS`.
    pub processors: Option<usize>,
    /// A file to [record](crate::trace::Recorder::to_file) the run in. Earlier runs, and the
    /// earlier parts of a long one, move to numbered files beside it. The variable is `COOL_JAZZ_TRACE`.
    pub trace: Option<PathBuf>,
}

impl Config {
    /// Reads the environment. A variable that is empty counts as unset.
    ///
    /// # Errors
    /// If a value is wrong. The error names the variable.
    pub fn from_env() -> Result<Config, StartError> {
        let policy = read("COOL_JAZZ_POLICY", |text| {
            by_name(text).map(|_| text.to_owned()).map_err(|error| error.to_string())
        })?;
        let processors = read("COOL_JAZZ_PROCESSORS", |text| {
            let count = text.parse().ok().filter(|&count| count > 0);
            count.ok_or_else(|| format!("{text:?} is not a whole number above zero"))
        })?;
        let trace = env::var_os("COOL_JAZZ_TRACE").filter(|it| !it.is_empty()).map(PathBuf::from);
        Ok(Config { policy, processors, trace })
    }

    pub(super) fn make_policy(&self) -> Result<Option<Box<dyn Policy>>, StartError> {
        let policy = self.policy.as_deref().map(by_name).transpose();
        policy.map_err(|error| StartError::invalid(error.to_string()))
    }
}

fn read<T>(
    name: &str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Option<T>, StartError> {
    match env::var(name) {
        Ok(text) if !text.trim().is_empty() => parse(text.trim()).map(Some),
        Ok(_) | Err(VarError::NotPresent) => Ok(None),
        Err(error) => Err(error.to_string()),
    }
    .map_err(|why| StartError::invalid(format!("{name}: {why}")))
}
