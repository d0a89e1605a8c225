//! Turns a file's bytes into text, whichever editor saved it.

use std::path::Path;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};

use super::ConfigError;

pub(super) fn decode(bytes: &[u8], path: &Path) -> Result<String, ConfigError> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or_else(|| (guess(bytes), 0));
    if encoding == WINDOWS_1252 {
        tracing::warn!("{} is not UTF-8, so it is read as Windows-1252", path.display());
    }
    let (text, damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if damaged {
        let line = text
            .chars()
            .take_while(|&c| c != char::REPLACEMENT_CHARACTER)
            .filter(|&c| c == '\n')
            .count()
            + 1;
        let cause = format!("this line is not valid {}; save the file as UTF-8", encoding.name());
        return Err(ConfigError::new(cause).on_line(Some(line)));
    }
    Ok(text.into_owned())
}

/// Settings are mostly ASCII, which in UTF-16 has a zero in every other byte.
fn guess(bytes: &[u8]) -> &'static Encoding {
    let zeros_from = |start| bytes.iter().skip(start).step_by(2).filter(|&&byte| byte == 0).count();
    let (even, odd) = (zeros_from(0), zeros_from(1));
    if even.max(odd) > bytes.len() / 8 {
        if odd > even { UTF_16LE } else { UTF_16BE }
    } else if bytes.is_ascii() || bytes.split(|&byte| byte == b'\n').any(is_utf8_beyond_ascii) {
        // Even if other lines are not: reading a mixed file as a code page would garble this one unnoticed.
        UTF_8
    } else {
        WINDOWS_1252
    }
}

fn is_utf8_beyond_ascii(line: &[u8]) -> bool {
    !line.is_ascii() && str::from_utf8(line).is_ok()
}
