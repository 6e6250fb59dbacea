use sched_policies::Profile;

use crate::error::StartError;
use crate::scheduler::ThreadAttrs;

/// What the builders of threads and of tasks both collect.
pub(crate) struct SpawnOptions {
    pub(crate) profile: Profile,
    pub(crate) attrs: ThreadAttrs,
    is_affinity_valid: bool,
}

impl SpawnOptions {
    pub(crate) fn new() -> SpawnOptions {
        SpawnOptions {
            profile: Profile::DEFAULT,
            attrs: ThreadAttrs::DEFAULT,
            is_affinity_valid: true,
        }
    }

    pub(crate) fn duplicate(&self) -> SpawnOptions {
        SpawnOptions { profile: self.profile.duplicate(), ..*self }
    }

    pub(crate) fn set_affinity(&mut self, processors: impl IntoIterator<Item = usize>) {
        self.attrs.affinity = mask(processors).unwrap_or(0);
        self.is_affinity_valid = self.attrs.affinity != 0;
    }

    pub(crate) fn checked(self, name: &str) -> Result<(Profile, ThreadAttrs), StartError> {
        let invalid =
            |what, rule| StartError::invalid(format!("the {what} of thread {name:?} must {rule}"));
        match (self.profile.weight(), self.is_affinity_valid) {
            (0, _) => Err(invalid("weight", "be at least 1")),
            (_, false) => Err(invalid("affinity", "be one or more processors from 0 to 63")),
            _ => Ok((self.profile, self.attrs)),
        }
    }
}

/// `None` if a processor is out of range.
pub(super) fn mask(processors: impl IntoIterator<Item = usize>) -> Option<u64> {
    let add = |set: u64, p: usize| Some(set | 1u64.checked_shl(p.try_into().ok()?)?);
    processors.into_iter().try_fold(0, add)
}
