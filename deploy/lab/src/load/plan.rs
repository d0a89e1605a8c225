//! Who is in the crowd, and which process plays whom.

use std::num::NonZero;

use serde::{Deserialize, Serialize};

/// Descriptors that a worker keeps for itself.
const SPARE_FILES: usize = 200;
/// Fewer agents than this are not worth a process for each core.
const AGENTS_FOR_A_CORE: usize = 200;
/// One process does not serve more UEs than this, so that none waits long for its turn.
const MOST_IN_A_PROCESS: usize = 5000;

#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Role {
    /// An agent that speaks into its `rtp_in`.
    Talker,
    /// An agent whose `rtp_out` is checked.
    Listener,
    /// An agent that keeps leaving, joining and restarting.
    Restless,
    /// A registered agent that joins only to time its first voice.
    Visitor,
    /// It signals and keeps alive as an agent on MBMS does, and receives no voice.
    StandIn,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Ue {
    pub number: usize,
    pub group: usize,
    pub role: Role,
    pub on_mbms: bool,
    /// UEs of different cohorts share no process, and are reported apart.
    pub cohort: usize,
}

impl Ue {
    fn files(&self) -> usize {
        match self.role {
            Role::StandIn => 3,
            _ if self.on_mbms => 9,
            _ => 6,
        }
    }
}

/// The members of one group.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Members {
    /// Whole agents, by channel.
    pub mbms: usize,
    pub unicast: usize,
    pub stand_ins: usize,
    /// The first whole agent talks.
    pub talks: bool,
    /// How many of the last agents on each channel are restless.
    pub restless: usize,
    /// These come on top.
    pub visitors: usize,
    pub cohort: usize,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Plan {
    pub ues: Vec<Ue>,
    pub groups: usize,
}

impl Plan {
    pub(crate) fn add_group(&mut self, members: Members) {
        let Members { mbms, unicast, stand_ins, talks, restless, visitors, cohort } = members;
        let (first, group) = (self.ues.len(), self.groups);
        let agents = [(mbms, true), (unicast, false)].into_iter().flat_map(|(count, on_mbms)| {
            let role =
                move |at| if at + restless < count { Role::Listener } else { Role::Restless };
            (0..count).map(move |at| (role(at), on_mbms))
        });
        let others = [(stand_ins, Role::StandIn), (visitors, Role::Visitor)];
        let others = others.into_iter().flat_map(|(count, role)| vec![(role, true); count]);
        for ((mut role, on_mbms), number) in agents.chain(others).zip(first..) {
            if talks && number == first && mbms + unicast > 0 {
                role = Role::Talker;
            }
            self.ues.push(Ue { number, group, role, on_mbms, cohort });
        }
        self.groups += 1;
    }

    /// Shares `ues` evenly among `groups`, the first `talking` of which have a talker. With a
    /// `sample`, only that many MBMS listeners are whole agents, spread over all the groups.
    pub(crate) fn even(shape: Shape) -> Self {
        let Shape { ues, groups, talking, mbms_percent, sample, churn } = shape;
        let part =
            |total: usize, parts: usize, at: usize| total * (at + 1) / parts - total * at / parts;
        let mut plan = Self::default();
        for group in 0..groups {
            let (before, size) = (ues * group / groups, part(ues, groups, group));
            let on_mbms = (before + size) * mbms_percent / 100 - before * mbms_percent / 100;
            let talks = group < talking;
            let mbms = match sample {
                Some(sample) => on_mbms.min(part(sample, groups, group) + usize::from(talks)),
                None => on_mbms,
            };
            let (unicast, stand_ins) = (size - on_mbms, on_mbms - mbms);
            let restless = if churn { size.div_ceil(8) } else { 0 };
            plan.add_group(Members {
                mbms,
                unicast,
                stand_ins,
                talks,
                restless,
                ..Members::default()
            });
        }
        plan
    }

    pub(crate) fn count(&self, is: impl Fn(&Ue) -> bool) -> usize {
        self.ues.iter().filter(|ue| is(ue)).count()
    }

    /// Each worker's UEs. Stand-ins get processes of their own, so that they delay no voice.
    pub(super) fn shares(&self, open_files: usize, cores: NonZero<usize>) -> Vec<Vec<Ue>> {
        let key = |ue: &Ue| (ue.cohort, ue.role == Role::StandIn);
        let mut ues = self.ues.clone();
        ues.sort_by_key(key);
        let mut shares = Vec::new();
        for alike in ues.chunk_by(|a, b| key(a) == key(b)) {
            let room = open_files.saturating_sub(SPARE_FILES).max(SPARE_FILES);
            let most =
                (room / alike.iter().map(Ue::files).max().unwrap_or(1)).min(MOST_IN_A_PROCESS);
            let busy = if key(&alike[0]).1 { 1 } else { alike.len() / AGENTS_FOR_A_CORE };
            let workers = alike.len().div_ceil(most).max(busy.min(cores.get()));
            // Whole groups take turns, since those that talk come first and cost most.
            let mut dealt = alike.to_vec();
            dealt.sort_by_key(|ue| ue.group % workers);
            shares.extend(dealt.chunks(alike.len().div_ceil(workers)).map(<[Ue]>::to_vec));
        }
        shares
    }
}

#[derive(Debug, Clone, Copy)]
pub(crate) struct Shape {
    pub ues: usize,
    pub groups: usize,
    pub talking: usize,
    pub mbms_percent: usize,
    pub sample: Option<usize>,
    pub churn: bool,
}

#[cfg(test)]
mod tests {
    use super::*;

    const CROWD: Shape = Shape {
        ues: 10_000,
        groups: 500,
        talking: 100,
        mbms_percent: 90,
        sample: Some(500),
        churn: false,
    };

    #[test]
    fn sample_of_whole_listeners_has_one_in_each_group() {
        let plan = Plan::even(CROWD);
        assert_eq!(plan.ues.len(), 10_000);
        assert_eq!(plan.count(|ue| ue.on_mbms), 9000);
        assert_eq!(plan.count(|ue| ue.role == Role::Talker), 100);
        assert_eq!(plan.count(|ue| ue.role == Role::Listener && ue.on_mbms && ue.group < 100), 100);
        assert_eq!(plan.count(|ue| ue.role == Role::StandIn), 8400);
    }

    #[test]
    fn every_ue_has_one_worker_and_no_worker_runs_out_of_descriptors() {
        let plan = Plan::even(Shape { ues: 9973, groups: 7, talking: 3, ..CROWD });
        for limit in [1024, 20_000, 1 << 20] {
            let shares = plan.shares(limit, NonZero::new(2).unwrap());
            let mut numbers: Vec<_> = shares.iter().flatten().map(|ue| ue.number).collect();
            numbers.sort_unstable();
            assert!(numbers.into_iter().eq(0..9973));
            assert!(shares.iter().all(|share| share.iter().map(Ue::files).sum::<usize>() < limit));
        }
    }
}
