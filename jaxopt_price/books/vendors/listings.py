"""Cash-settled options, which differ from those on shares in style or in when they expire."""

from typing import NamedTuple

NEW_YORK = "America/New_York"
OPEN, CLOSE = "09:30", "16:00"


class Listing(NamedTuple):
    underlying: str
    settles: str = CLOSE
    zone: str = NEW_YORK
    european: bool = True
    # If this root has only the monthly expiries, the root that has all the others.
    weekly: str | None = None
    caution: str | None = None

    @property
    def calendar(self) -> str | None:
        """The exchange whose holidays and early closes move an expiry."""
        return "XNYS" if self.zone == NEW_YORK else None


_VIX = Listing("VIX", OPEN, caution="each expiry follows its own future, and not the index's spot")
# The keys of options on coins. Only a symbol identifies these, since BTC is also a fund's ticker.
COIN, NOON_COIN = "coin", "Delta Exchange"

LISTINGS = {
    "SPX": Listing("SPX", OPEN, weekly="SPXW"),
    **dict.fromkeys(("SPXW", "SPXQ", "SPXPM"), Listing("SPX")),
    "NDX": Listing("NDX", OPEN, weekly="NDXP"),
    "NDXP": Listing("NDX"),
    "RUT": Listing("RUT", OPEN, weekly="RUTW"),
    **dict.fromkeys(("RUTW", "RUTQ"), Listing("RUT")),
    "DJX": Listing("DJX", OPEN, weekly="DJXW"),
    "DJXW": Listing("DJX"),
    "OEX": Listing("OEX", european=False),
    "XEO": Listing("OEX"),
    **dict.fromkeys(("VIX", "VIXW"), _VIX),
    **{root: Listing(root) for root in ("XSP", "XND", "NQX", "MRUT", "MXEA", "MXEF")},
    **dict.fromkeys(("SX5E", "OESX", "ESTX50"), Listing("SX5E", "12:00", "Europe/Berlin")),
    "ODAX": Listing("ODAX", "13:00", "Europe/Berlin"),
    **{
        root: Listing(root, "15:30", "Asia/Kolkata")
        for root in ("NIFTY", "BANKNIFTY", "FINNIFTY", "MIDCPNIFTY", "SENSEX")
    },
    COIN: Listing(COIN, "08:00", "UTC"),
    NOON_COIN: Listing(NOON_COIN, "12:00", "UTC"),
}
COINS = ("BTC", "ETH", "SOL", "XRP", "BNB", "DOGE", "MATIC", "AVAX", "TRX", "PAXG")
# The coins whose premiums may be quoted in the coin, and a price that no fund so named reaches.
PREMIUM_COINS, COIN_SPOT = ("BTC", "ETH"), 90
