//! Where a caller is, as far as that may decide the route (TS 24.229 §5.11.2 step 5).

use ims_types::header::{CELLULAR_NETWORK_INFO, GEOLOCATION_ROUTING, P_ACCESS_NETWORK_INFO};
use ims_types::xml::Element;
use sip_core::multipart::body_of_type;
use sip_core::{Params, Request};

use crate::settings::Area;

pub(super) const PIDF: &str = "application/pidf+xml";
/// The parameters that name a cell or an access point (§7.2A.4.2).
const CELL_IDS: [&str; 5] =
    ["utran-cell-id-3gpp", "cgi-3gpp", "utran-sai-3gpp", "ci-3gpp2", "i-wlan-node-id"];

/// What cannot be read is unknown, and no fault.
#[derive(Debug)]
pub(super) struct Location {
    /// In lower case.
    pub(super) cell: Option<String>,
    /// The latitude and the longitude.
    pub(super) point: Option<[f64; 2]>,
}

impl Location {
    pub(super) fn of(request: &Request) -> Self {
        let headers = &request.headers;
        let accesses =
            headers.values(P_ACCESS_NETWORK_INFO).chain(headers.values(CELLULAR_NETWORK_INFO));
        let cells = accesses.filter_map(|access| {
            let params = Params::new(&access[access.find(';')?..]);
            let id = CELL_IDS.iter().find_map(|name| params.text(name))?;
            Some((!params.contains("network-provided"), id.to_ascii_lowercase()))
        });
        // RFC 6442 §4.2: without a yes, the location is for the recipient alone.
        let may_route =
            headers.get(GEOLOCATION_ROUTING).is_some_and(|word| word.eq_ignore_ascii_case("yes"));
        let point = || {
            let document = body_of_type(PIDF, headers, &request.body)?;
            point_in(&Element::parse(&String::from_utf8_lossy(&document)).ok()?)
        };
        Self {
            cell: cells.min_by_key(|&(is_from_ue, _)| is_from_ue).map(|(_, id)| id),
            point: may_route.then(point).flatten(),
        }
    }
}

/// The centre of the first shape of RFC 5491 §5.2.
fn point_in(element: &Element) -> Option<[f64; 2]> {
    let numbers = |text: &str| -> Option<Vec<f64>> {
        text.split_whitespace()
            .map(|number| number.parse().ok().filter(|own: &f64| own.is_finite()))
            .collect()
    };
    let mut corners: Vec<_> =
        element.all("pos").filter_map(|pos| numbers(&pos.text)?.first_chunk().copied()).collect();
    if let Some(list) = element.text_of("posList").and_then(|text| numbers(&text)) {
        // A ring ends where it began, which tells whether its corners have an altitude.
        let is_flat = list.first_chunk::<2>() == list.last_chunk();
        corners
            .extend(list.chunks(if is_flat { 2 } else { 3 }).filter_map(<[f64]>::first_chunk::<2>));
    }
    if corners.is_empty() {
        return element.children.iter().find_map(point_in);
    }
    corners.truncate((corners.len() - 1).max(1));
    let [latitude, longitude] = [0, 1]
        .map(|axis| corners.iter().map(|corner| corner[axis]).sum::<f64>() / corners.len() as f64);
    (latitude.abs() <= 90.0 && longitude.abs() <= 180.0).then_some([latitude, longitude])
}

impl Area {
    /// A point is inside if a ray from it crosses an odd number of sides.
    pub(super) fn contains(&self, [y, x]: [f64; 2]) -> bool {
        let is_crossed = |([y1, x1], [y2, x2]): &([f64; 2], [f64; 2])| {
            (*y1 > y) != (*y2 > y) && x < x1 + (y - y1) / (y2 - y1) * (x2 - x1)
        };
        self.sides().filter(is_crossed).count() % 2 == 1
    }

    /// In square degrees, which is enough to compare two that overlap.
    pub(super) fn size(&self) -> f64 {
        self.sides().map(|([y1, x1], [y2, x2])| x1 * y2 - x2 * y1).sum::<f64>().abs() / 2.0
    }

    fn sides(&self) -> impl Iterator<Item = ([f64; 2], [f64; 2])> {
        self.0.iter().copied().zip(self.0.iter().copied().cycle().skip(1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_kind_of_shape_has_its_centre() {
        for (shape, centre) in [
            ("<Point><pos>-34.407 150.883 24.8</pos></Point>", Some([-34.407, 150.883])),
            (
                "<Polygon><LinearRing><posList>0 0 0 2 4 2 4 0 0 0</posList></LinearRing></Polygon>",
                Some([2.0, 1.0]),
            ),
            (
                "<Prism><LinearRing><posList>0 0 9 0 3 9 3 0 9 0 0 9</posList></LinearRing></Prism>",
                Some([1.0, 1.0]),
            ),
            ("<Circle><pos>NaN 1</pos></Circle>", None),
            ("<Circle><pos>91 1</pos></Circle>", None),
        ] {
            assert_eq!(point_in(&Element::parse(shape).unwrap()), centre, "{shape}");
        }
    }

    #[test]
    fn a_point_in_the_notch_of_an_area_is_outside() {
        let area = Area(vec![[0.0, 0.0], [0.0, 4.0], [4.0, 4.0], [1.0, 2.0], [4.0, 0.0]]);
        assert_eq!(
            [[0.5, 2.0], [3.0, 2.0], [3.0, 3.9], [-1.0, 2.0]].map(|point| area.contains(point)),
            [true, false, true, false]
        );
    }
}
