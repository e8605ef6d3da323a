import asyncio
import base64
import time

import pytest
from azure.core.credentials import AccessToken
from conftest import KEYS, PASSWORD
from kiota_authentication_azure.azure_identity_authentication_provider import AzureIdentityAuthenticationProvider
from msgraph_beta import GraphRequestAdapter, GraphServiceClient
from msgraph_beta.generated.models.o_data_errors.o_data_error import ODataError
from msgraph_beta.generated.models.trust_framework_key_set import TrustFrameworkKeySet
from msgraph_beta.generated.models.trust_framework_key_status import TrustFrameworkKeyStatus
from msgraph_beta.generated.models.trust_framework_key_v2 import TrustFrameworkKey_v2
from msgraph_beta.generated.trust_framework.key_sets.item.generate_key import generate_key_post_request_body as generate
from msgraph_beta.generated.trust_framework.key_sets.item.upload_pkcs12 import upload_pkcs12_post_request_body as pkcs12
from msgraph_beta.generated.trust_framework.key_sets.item.upload_secret import upload_secret_post_request_body as secret


class AdminKey:
    def __init__(self, key):
        self.key = key

    def get_token(self, *_scopes, **_options):
        return AccessToken(self.key, int(time.time()) + 3600)


async def manage(key_sets):
    assert (await key_sets.post(TrustFrameworkKeySet(id="Signing"))).id == "B2C_1A_Signing"
    signing = key_sets.by_trust_framework_key_set_id("B2C_1A_Signing")
    generated = await signing.generate_key.post(
        generate.GenerateKeyPostRequestBody(use="sig", kty="RSA", nbf=15 * 10**8)
    )
    pfx = base64.b64encode((KEYS / "openssl-3des.p12").read_bytes()).decode()
    uploaded = await signing.upload_pkcs12.post(pkcs12.UploadPkcs12PostRequestBody(key=pfx, password=PASSWORD))
    assert (len(uploaded.x5c), uploaded.d) == (1, None)

    await key_sets.post(TrustFrameworkKeySet(id="Facebook"))
    facebook = key_sets.by_trust_framework_key_set_id("B2C_1A_Facebook")
    added = await facebook.upload_secret.post(secret.UploadSecretPostRequestBody(use="sig", k="app secret"))
    assert (added.kty, added.k) == ("oct", None)

    listed = (await key_sets.get()).value
    assert [(each.id, len(each.keys)) for each in listed] == [("B2C_1A_Facebook", 1), ("B2C_1A_Signing", 2)]
    assert await key_sets.count.get() == 2
    assert (await signing.get_active_key.get()).kid == uploaded.kid

    await signing.patch(await signing.get())
    disabled = TrustFrameworkKey_v2(kid=uploaded.kid, status=TrustFrameworkKeyStatus.Disabled)
    await signing.patch(TrustFrameworkKeySet(keys_v2=[disabled]))
    assert (await signing.keys_v2.by_trust_framework_key_v2_kid(uploaded.kid).get()).status == disabled.status
    assert (await signing.get_active_key.get()).kid == generated.kid

    await signing.delete()
    with pytest.raises(ODataError) as missing:
        await signing.get()
    assert missing.value.error.code == "AADB2C90073"
    await key_sets.by_trust_framework_key_set_id("B2C_1A_Signing.bak").delete()
    assert [each.id for each in (await key_sets.get()).value] == ["B2C_1A_Facebook"]


def test_the_python_sdk_manages_keysets(service):
    adapter = GraphRequestAdapter(AzureIdentityAuthenticationProvider(AdminKey(service.access_key("kind=admin"))))
    adapter.base_url = f"{service.url}/beta"
    key_sets = GraphServiceClient(request_adapter=adapter).trust_framework.key_sets
    unsent = key_sets.to_get_request_information()
    adapter.set_base_url_for_request_information(unsent)
    assert unsent.url.startswith("http://127.0.0.1:"), "never the default host"
    asyncio.run(manage(key_sets))
