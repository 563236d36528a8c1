"""What a kWh can cost in a currency, so that a slipped unit or decimal point shows."""

import math

# About what a home pays for a kWh. Only the order of magnitude counts.
USUAL_PRICE = {
    code: price
    for price, codes in {
        0.25: "EUR USD GBP CHF AUD NZD CAD SGD BGN BAM",
        1.0: "BRL PLN RON ILS PEN CNY MYR AED",
        2.0: "DKK NOK SEK MXN ZAR HKD TRY",
        7.0: "CZK INR THB TWD UAH PHP UYU",
        30.0: "JPY HUF ISK RSD KES PKR",
        150.0: "CLP KRW ARS NGN CRC",
        1200.0: "COP IDR VND PYG",
    }.items()
    for code in codes.split()
}
# A wrong unit is a factor of 100 or 1,000. Real prices stay within these, by their usual size.
TOO_HIGH, TOO_LOW = 10, 1 / 200


def far_from_usual(price: float, currency: str) -> float | None:
    """How many times the usual price this is, if that is beyond belief. An unknown currency has none."""
    times = abs(price) / USUAL_PRICE.get(currency.upper(), math.nan)
    return times if times > TOO_HIGH or 0 < times < TOO_LOW else None
