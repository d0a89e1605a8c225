//! Compares what left one listener's `rtp_out` with what entered the talkers' `rtp_in`.

use std::ops::Range;

use serde::Serialize;

use super::{largest, median};
use crate::testbed::clock::Ms;
use crate::testbed::plan::FRAME;
use crate::testbed::voice::Arrival;

#[derive(Debug, Default, Serialize)]
pub(crate) struct Heard {
    pub expected: usize,
    pub lost: usize,
    pub repeated: usize,
    pub out_of_order: usize,
    pub longest_gap_ms: Option<Ms>,
    pub median_latency_ms: Option<Ms>,
    pub longest_latency_ms: Option<Ms>,
    /// The worst of the bursts. `None` if one of them was not heard at all.
    pub first_frame_late_ms: Option<Ms>,
    /// For each frame, when it was sent and how long it took, if it came.
    #[serde(skip)]
    pub latencies: Vec<(Ms, Option<Ms>)>,
    #[serde(skip)]
    gaps: Vec<(Range<Ms>, Ms)>,
    #[serde(skip)]
    bursts: Vec<Range<Ms>>,
}

impl Heard {
    /// `sent` has the times of every burst, and `meant` tells the bursts for this listener.
    pub(super) fn new(
        sent: &[Vec<Ms>],
        meant: impl Fn(usize) -> bool,
        arrivals: &[Arrival],
    ) -> Self {
        let mut by_burst = vec![Vec::new(); sent.len()];
        for arrival in arrivals {
            if let Some((burst, frame)) = arrival.frame.filter(|&(b, f)| f < sent[b].len()) {
                by_burst[burst].push((frame, arrival.at));
            }
        }
        let mut heard = Self::default();
        let bursts = (0..sent.len()).filter(|&burst| meant(burst) && !sent[burst].is_empty());
        let starts: Vec<_> = bursts.map(|n| heard.add_burst(&sent[n], &by_burst[n])).collect();
        heard.first_frame_late_ms =
            starts.into_iter().collect::<Option<Vec<_>>>().and_then(largest);
        heard.longest_gap_ms = heard.longest_gap(Ms::MIN, Ms::MAX);
        let latencies: Vec<_> = heard.latencies.iter().filter_map(|&(_, took)| took).collect();
        heard.longest_latency_ms = largest(latencies.iter().copied());
        heard.median_latency_ms = median(latencies);
        heard
    }

    /// Returns how long after the burst's start its first voice was heard.
    fn add_burst(&mut self, sent: &[Ms], arrivals: &[(usize, Ms)]) -> Option<Ms> {
        let (start, end) = (sent[0], sent[sent.len() - 1] + FRAME);
        let mut came = vec![None; sent.len()];
        let mut newest: Option<(usize, Ms)> = None;
        for &(frame, at) in arrivals {
            if came[frame].is_some() {
                self.repeated += 1;
                continue;
            }
            came[frame] = Some(at);
            match newest {
                Some((last, _)) if frame < last => {
                    self.out_of_order += 1;
                    continue;
                }
                Some((last, since)) => {
                    // A talker that is itself late leaves a hole that is not the network's doing.
                    let pause = sent[frame] - sent[last] - (frame - last) as f64 * FRAME;
                    self.gaps.push((since..at, at - since - pause.max(0.0)));
                }
                None if frame > 0 => self.gaps.push((start..at, (frame + 1) as f64 * FRAME)),
                None => {}
            }
            newest = Some((frame, at));
        }
        match newest {
            Some((last, _)) if last + 1 == sent.len() => {}
            Some((last, since)) => self.gaps.push((since..end, (sent.len() - last) as f64 * FRAME)),
            None => self.gaps.push((start..end, end - start)),
        }
        self.expected += sent.len();
        self.lost += came.iter().filter(|at| at.is_none()).count();
        self.latencies
            .extend(sent.iter().zip(came).map(|(&sent, at)| (sent, at.map(|at| at - sent))));
        self.bursts.push(start..end);
        arrivals.first().map(|(_, at)| at - start)
    }

    pub(super) fn is_in_burst(&self, place: Ms) -> bool {
        self.bursts.iter().any(|burst| burst.contains(&place))
    }

    /// Of the gaps that reach into a stretch of the timeline.
    pub(super) fn longest_gap(&self, from: Ms, until: Ms) -> Option<Ms> {
        let within = self.gaps.iter().filter(|(span, _)| span.end >= from && span.start < until);
        largest(within.map(|&(_, gap)| gap))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const STEADY: [Ms; 5] = [0.0, 20.0, 40.0, 60.0, 80.0];

    fn hear(sent: &[Ms], arrivals: &[(usize, Ms)]) -> Heard {
        let arrivals = arrivals.iter().map(|&(frame, at)| Arrival { at, frame: Some((0, frame)) });
        Heard::new(&[sent.to_vec()], |_| true, &Vec::from_iter(arrivals))
    }

    #[test]
    fn a_lost_a_repeated_and_a_late_frame_are_each_counted_once() {
        let heard = hear(&STEADY, &[(0, 5.0), (2, 45.0), (1, 46.0), (2, 47.0), (4, 85.0)]);
        assert_eq!((heard.lost, heard.repeated, heard.out_of_order), (1, 1, 1));
        assert_eq!((heard.longest_gap_ms, heard.first_frame_late_ms), (Some(40.0), Some(5.0)));
    }

    #[test]
    fn a_stall_in_the_network_is_a_gap_and_a_pause_of_the_talker_is_not() {
        let arrivals = [(0, 1.0), (1, 21.0), (2, 121.0), (3, 122.0), (4, 123.0)];
        assert_eq!(hear(&STEADY, &arrivals).longest_gap_ms, Some(100.0));
        assert_eq!(hear(&[0.0, 20.0, 120.0, 121.0, 122.0], &arrivals).longest_gap_ms, Some(20.0));
    }

    #[test]
    fn a_missing_start_or_end_is_a_gap_too() {
        assert_eq!(hear(&STEADY, &[(3, 61.0), (4, 81.0)]).longest_gap_ms, Some(80.0));
        assert_eq!(hear(&STEADY, &[(0, 1.0), (1, 21.0)]).longest_gap_ms, Some(80.0));
        let silence = hear(&STEADY, &[]);
        assert_eq!((silence.lost, silence.longest_gap_ms), (5, Some(100.0)));
        assert_eq!(silence.first_frame_late_ms, None);
    }
}
