"""What goes with `jaxii.models.Auction`: values, equilibrium bids and the seller's choices."""

from jaxii.auctions.market_size import number_of_bidders
from jaxii.auctions.seller import Seller
from jaxii.models.auction.equilibrium import equilibrium_bid
from jaxii.models.auction.values import Distribution

__all__ = ["Distribution", "Seller", "equilibrium_bid", "number_of_bidders"]
