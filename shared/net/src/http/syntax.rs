//! The syntax of the texts that requests hold, for the OpenAPI description.
//!
//! Each type here only names a schema, as a `value_type`; the value is read by its own parser.

use mcptt_proto::id::MAX_ID;
use utoipa::openapi::{ObjectBuilder, RefOr, Schema, Type};
use utoipa::{PartialSchema, ToSchema};

/// What `str::trim` removes, which `\s` is not in any dialect.
pub(super) const SPACE: &str =
    r"[\t-\r \x85\xa0\u1680\u2000-\u200a\u2028\u2029\u202f\u205f\u3000]*";
const OCTET: &str = "(25[0-5]|2[0-4][0-9]|1[0-9]{2}|[1-9]?[0-9])";
const DURATION_UNITS: &str = "nanos|nsec|ns|usec|us|µs|millis|msec|ms|seconds?|secs?|s|minutes?|\
    mins?|m|hours?|hrs?|h|days?|d|weeks?|wks?|w|months?|years?|yrs?|y";

macro_rules! texts {
    ($(#[doc = $doc:literal] $name:ident = $pattern:expr, $example:literal;)*) => {$(
        #[doc = $doc]
        #[derive(Debug)]
        pub enum $name {}

        impl PartialSchema for $name {
            fn schema() -> RefOr<Schema> {
                let text = ObjectBuilder::new().schema_type(Type::String);
                let text = text.description(Some($doc.trim())).examples([$example]);
                text.pattern(Some(format!("^({})$", $pattern))).into()
            }
        }

        impl ToSchema for $name {}
    )*};
}

texts! {
    /// An ID, or its SIP URI. Beyond ASCII, only letters and digits; at most 120 bytes when escaped.
    IdOrUri = id_or_uri(), "alice";
    /// An ID or its SIP URI, or nothing for the first page.
    AfterId = format!("({})?", id_or_uri()), "alice";
    /// A TMGI, or nothing for the first page.
    AfterTmgi = "([0-9a-fA-F]{6}){0,2}", "00000100f110";
    /// Numbers with units: a whole number of nanoseconds, and at most 3650d.
    TimeSpan = format!(r"{SPACE}([0-9]+(\.[0-9]+)? *({}){SPACE})+", any_case(DURATION_UNITS)), "30s";
    /// A day, or a time, in UTC.
    UtcTime = utc_time(), "2026-12-21T06:00:00Z";
    /// The name of a network interface, of at most 15 bytes, or a unicast address of this host.
    InterfaceName = format!(r"{SPACE}([^/:\x00{}{{1,15}}|{}){SPACE}", &SPACE[1..SPACE.len() - 1], ipv6()), "lo";
    /// An IPv4 or IPv6 address.
    IpAddress = format!(r"{OCTET}(\.{OCTET}){{3}}|{}", ipv6()), "127.0.0.1";
    /// An IP address and a port.
    AddressAndPort = with_port(OCTET, &ipv6()), "127.0.0.1:5000";
    /// A multicast address and a port.
    MulticastAddress = with_port("(22[4-9]|23[0-9])", &ipv6_from("[fF]{2}[0-9a-fA-F]{2}")), "239.1.2.1:40000";
}

/// The code of an MBMS service area.
#[derive(Debug, ToSchema)]
#[schema(maximum = 65535)]
pub struct ServiceArea(pub u16);

fn id_or_uri() -> String {
    // Many tools have no `\p{...}`, so beyond ASCII this lets more than letters and digits pass.
    let first = r"[0-9A-Za-z_+~!*'()&=$\-]|[^\x00-\xa9]";
    let id = format!(r"({first})({first}|\.){{0,{}}}", MAX_ID - 1);
    let escaped = format!(r"({first}|%[0-9a-fA-F]{{2}})({first}|\.|%[0-9a-fA-F]{{2}})*");
    let uri = format!(r"{}:{escaped}@[0-9A-Za-z.:\[\]\-]+([;?].*)?", any_case("sips?"));
    format!("{SPACE}({id}|{uri}){SPACE}")
}

fn utc_time() -> String {
    let day = "(0[1-9]|1[0-2])-(0[1-9]|[12][0-9])|(0[13-9]|1[0-2])-30|(0[13578]|1[02])-31";
    let time = r"([01][0-9]|2[0-3]):[0-5][0-9]:([0-5][0-9]|60)(\.[0-9]*)?(Z|\+00:00)?";
    format!("({})-({day})([T ]{time})?", numbers(1970, 9999))
}

fn with_port(first_octet: &str, ipv6: &str) -> String {
    format!(
        r"({first_octet}(\.{OCTET}){{3}}|\[({ipv6})(%[0-9]{{1,9}})?\]):0*({})",
        numbers(1, 65535)
    )
}

const HEXTET: &str = "[0-9a-fA-F]{1,4}";

fn ipv6() -> String {
    format!("::({HEXTET}(:{HEXTET}){{0,6}})?|{}", ipv6_from(HEXTET))
}

/// Eight groups, or fewer around a `::`.
fn ipv6_from(first: &str) -> String {
    let shortened = (0..6)
        .map(|more| format!("(:{HEXTET}){{{more}}}::({HEXTET}(:{HEXTET}){{0,{}}})?", 5 - more));
    format!("{first}((:{HEXTET}){{6}}(:{HEXTET}|::)|{})", Vec::from_iter(shortened).join("|"))
}

/// The same pattern, with each lower-case letter in either case.
pub(super) fn any_case(pattern: &str) -> String {
    let either = |c: char| match c {
        'a'..='z' => format!("[{c}{}]", c.to_ascii_uppercase()),
        _ => c.to_string(),
    };
    pattern.chars().map(either).collect()
}

/// Alternatives that match the decimal numbers from `least` to `most`.
pub(super) fn numbers(least: u64, most: u64) -> String {
    let (mut from, end, mut blocks) = (u128::from(least), u128::from(most) + 1, Vec::new());
    while from < end {
        // The longest run from here that is a fixed start, one digit in a range, and any digits.
        let fits = |size: u128| from > 0 && from.is_multiple_of(size) && from + size <= end;
        let free = (1..20).take_while(|&digits| fits(10u128.pow(digits))).last().unwrap_or(0);
        let size = 10u128.pow(free);
        let (start, digit) = (from / size / 10, from / size % 10);
        let count = ((end - from) / size).min(10 - digit);
        let start = if start == 0 { String::new() } else { start.to_string() };
        let rest = if free == 0 { String::new() } else { format!("[0-9]{{{free}}}") };
        blocks.push(format!("{start}[{digit}-{}]{rest}", digit + count - 1));
        from += count * size;
    }
    blocks.join("|")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_range_of_numbers_is_covered_from_end_to_end() {
        assert_eq!(numbers(0, 8), "[0-8]");
        assert_eq!(numbers(96, 126), "9[6-9]|1[0-1][0-9]{1}|12[0-6]");
        assert_eq!(numbers(1, 253), "[1-9]|[1-9][0-9]{1}|[1-1][0-9]{2}|2[0-4][0-9]{1}|25[0-3]");
        assert!(numbers(1, u64::MAX).ends_with("|1844674407370955161[0-5]"));
    }
}
