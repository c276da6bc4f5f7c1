"""PRIME auctions: following the open ones, and estimating what a response would be given."""

from bridge.client.prime.tracker import Auction, AuctionTracker

__all__ = ["Auction", "AuctionTracker"]
