"""What goes with `jaxii.models.Auction`: values, equilibrium bids and the seller's choices."""

from jaxii.auctions.equilibrium import equilibrium_bid
from jaxii.auctions.market_size import number_of_bidders
from jaxii.auctions.seller import Seller
from jaxii.auctions.values import Distribution

__all__ = ["Distribution", "Seller", "equilibrium_bid", "number_of_bidders"]
