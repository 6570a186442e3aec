"""A short session with an MCP server. Usage: mcp_client.py [--careless] URL | COMMAND..."""

import asyncio
import sys

from mcp import Client, StdioServerParameters


async def call(client, tool, **arguments):
    result = await client.call_tool(tool, arguments)
    print(f"{tool}{' failed' if result.is_error else ''}: {result.content[0].text}")


async def session(first, *rest, is_careless):
    server = first if "://" in first else StdioServerParameters(command=first, args=list(rest))
    async with Client(server) as client:
        await call(client, "search", query="old reports")
        if not is_careless:
            await call(client, "confirm", path="reports/2019")
        await call(client, "delete", target="reports/2019")


careless = sys.argv[1] == "--careless"
asyncio.run(session(*sys.argv[1 + careless :], is_careless=careless))
