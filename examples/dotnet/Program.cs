// Signs a token with Microsoft.IdentityModel and a key that stays in policy-keys, then verifies it from the JWKS.
#nullable enable

using System;
using System.Collections.Generic;
using System.Net.Http;
using System.Text;
using System.Text.Json.Nodes;
using Microsoft.IdentityModel.JsonWebTokens;
using Microsoft.IdentityModel.Tokens;

string? url = Environment.GetEnvironmentVariable("KEYS_URL");
string issuer = $"{url}/oidc/dotnet";
using HttpClient keyset = new() { BaseAddress = new Uri($"{url}/v1/keysets/dotnet/") };
keyset.DefaultRequestHeaders.Add("api-key", Environment.GetEnvironmentVariable("KEYS_API_KEY"));

// A program that keeps running reads the active key again when a response has `activeKid` or is a 409.
JsonWebKey key = new(await keyset.GetStringAsync("getActiveKey"));
key.CryptoProviderFactory = new RemoteSigning(keyset);

JsonWebTokenHandler handler = new();
string token = handler.CreateToken(new SecurityTokenDescriptor
{
    Issuer = issuer,
    Audience = "orders",
    Claims = new Dictionary<string, object> { ["sub"] = "user:ada" },
    Expires = DateTime.UtcNow.AddMinutes(5),
    SigningCredentials = new SigningCredentials(key, key.Alg),
});
Console.WriteLine(token);

// A verifier needs no credential. In ASP.NET Core, `AddJwtBearer` with the issuer as its `Authority` does this.
using HttpClient anonymous = new();
JsonWebKeySet jwks = new(await anonymous.GetStringAsync($"{issuer}/.well-known/jwks.json"));
TokenValidationResult result = await handler.ValidateTokenAsync(token, new TokenValidationParameters
{
    ValidIssuer = issuer,
    ValidAudience = "orders",
    IssuerSigningKeys = jwks.GetSigningKeys(),
});
Console.WriteLine(result.IsValid ? $"Valid, for {result.Claims["sub"]}" : throw result.Exception);

sealed class RemoteSigning(HttpClient keyset) : CryptoProviderFactory
{
    public override SignatureProvider CreateForSigning(SecurityKey key, string algorithm, bool cacheProvider) =>
        new RemoteSigner(keyset, key, algorithm);
}

sealed class RemoteSigner(HttpClient keyset, SecurityKey key, string algorithm) : SignatureProvider(key, algorithm)
{
    public override byte[] Sign(byte[] input)
    {
        JsonObject body = new() { ["signingInput"] = Encoding.ASCII.GetString(input) };
        using HttpRequestMessage request = new(HttpMethod.Post, "sign") { Content = new StringContent(body.ToJsonString()) };
        using HttpResponseMessage response = keyset.Send(request);
        JsonNode signed = JsonNode.Parse(response.Content.ReadAsStream())!;
        if (!response.IsSuccessStatusCode)
        {
            throw new InvalidOperationException((string?)signed["error"]?["message"]);
        }
        return Base64UrlEncoder.DecodeBytes((string?)signed["signature"]);
    }

    public override bool Sign(ReadOnlySpan<byte> data, Span<byte> destination, out int bytesWritten)
    {
        byte[] signature = Sign(data.ToArray());
        bytesWritten = signature.Length;
        return signature.AsSpan().TryCopyTo(destination);
    }

    public override bool Verify(byte[] input, byte[] signature) => throw new NotSupportedException();

    protected override void Dispose(bool disposing) { }
}
